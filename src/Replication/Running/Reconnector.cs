using System.Diagnostics;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using CdcService.Replication.Transactions;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>Runs the session again and again, until it finishes, a stop is requested, or an error needs the operator.</summary>
internal sealed class Reconnector(
    Session session, PipelineState state, SinkSet sinks, StopCondition stop, PipelineMonitor monitor, ILogger logger)
{
    // A session that lasted longer than this was working, so its failure is treated as a first one.
    private static readonly TimeSpan Healthy = TimeSpan.FromSeconds(5);

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        using var waiting = stop.Or(cancellationToken);
        var backoff = new Backoff(TimeSpan.FromMilliseconds(100), TimeSpan.FromSeconds(5));

        // A service that has run before waits for its server. A first run or a one-off run reports a wrong address at once.
        var waitsForServer = state.LastSaved is not null && !stop.UntilCaughtUp;
        while (!stop.IsRequested)
        {
            var started = Stopwatch.GetTimestamp();
            try
            {
                await session.RunAsync(cancellationToken);
                return;
            }
            catch (SwitchToBulkException)
            {
                continue;
            }
            catch (StreamingUnsafeException e)
            {
                logger.Reconnecting(LogLevel.Information, $"{e.Message}, and is read again whole", 0);
                session.StreamsOpenTransactions = false;
            }
            catch (Exception e) when (stop.IsRequested && (e is OperationCanceledException || ErrorPolicy.IsTransient(e)))
            {
                break;
            }
            catch (Exception e) when (IsWorthRetrying(e, waitsForServer || session.HasConnected))
            {
                if (Stopwatch.GetElapsedTime(started) > Healthy)
                {
                    backoff.Reset();
                    session.StreamsOpenTransactions = true;
                }

                var pause = backoff.Next();
                var level = IsExpected(e) ? LogLevel.Information : LogLevel.Warning;
                var cause = ErrorPolicy.Describe(e);
                var trouble = $"Not streaming: {cause.TrimEnd('.')}. It is tried again; cdc doctor checks the server.";
                monitor.Enter(PipelinePhase.Reconnecting, trouble);
                logger.Reconnecting(level, cause, pause.TotalSeconds);
                await Task.Delay(pause, waiting.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                cancellationToken.ThrowIfCancellationRequested();
            }
            catch (Exception e) when (ErrorPolicy.Explain(e) is { } explained && explained != e)
            {
                throw explained;
            }
        }

        await stop.DrainAsync(sinks, cancellationToken);
    }

    private bool IsWorthRetrying(Exception error, bool waitsForServer)
    {
        if (ErrorPolicy.IsTransient(error) && (waitsForServer || EndsByItself(error)))
            return true;
        return IsRotation(error);
    }

    private static bool IsExpected(Exception error) =>
        error is SourceUnavailableException { IsExpected: true }
            or PostgresException { SqlState: PostgresErrorCodes.AdminShutdown or PostgresErrorCodes.CannotConnectNow };

    /// <summary>
    /// Whether a password that has worked in this run is now refused, as it is after a rotation. The next connection reads
    /// the password again. Under <c>sslmode=prefer</c> the error may be that of a second try without TLS, so a general
    /// refusal to authorize counts too.
    /// </summary>
    private bool IsRotation(Exception error) =>
        sinks.HasBegun
        && error is PostgresException refusal
        && refusal.SqlState is PostgresErrorCodes.InvalidPassword or PostgresErrorCodes.InvalidAuthorizationSpecification;

    /// <summary>Whether the cause passes without the operator's help, so that even a first run waits for it.</summary>
    private static bool EndsByItself(Exception error) =>
        error is SourceUnavailableException { EndsByItself: true }
            or PostgresException { SqlState: PostgresErrorCodes.CannotConnectNow };
}
