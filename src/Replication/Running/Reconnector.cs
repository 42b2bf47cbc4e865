using System.Diagnostics;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication;

/// <summary>Runs one session after another, until one finishes, a stop is requested, or an error needs the operator.</summary>
internal sealed class Reconnector(RunContext run)
{
    private static readonly TimeSpan Healthy = TimeSpan.FromSeconds(5);

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        using var waiting = run.Stop.Or(cancellationToken);
        var backoff = new Backoff(TimeSpan.FromMilliseconds(100), TimeSpan.FromSeconds(5));

        // A service that has run before waits for its server. A first run or a one-off run reports a wrong address at once.
        var waitsForServer = run.Checkpointer.State is not null && !run.UntilCaughtUp;
        while (!run.Stop.IsRequested)
        {
            var session = new Session(run);
            var started = Stopwatch.GetTimestamp();
            try
            {
                await session.RunAsync(cancellationToken);
                return;
            }
            catch (StreamingUnsafeException e)
            {
                run.Logger.Reconnecting(LogLevel.Information, $"{e.Message}, and is read again whole", 0);
                run.StreamsOpenTransactions = false;
            }
            catch (Exception e) when (run.Stop.IsRequested && (e is OperationCanceledException || ErrorPolicy.IsTransient(e)))
            {
                break;
            }
            catch (Exception e) when ((ErrorPolicy.IsTransient(e) && ((waitsForServer |= session.HasConnected) || EndsByItself(e))) || IsRotation(e))
            {
                if (Stopwatch.GetElapsedTime(started) > Healthy)
                {
                    backoff.Reset();
                    run.StreamsOpenTransactions = true;
                }

                var pause = backoff.Next();
                var level = IsExpected(e) ? LogLevel.Information : LogLevel.Warning;
                run.Monitor.Enter(Phase.Reconnecting, $"Not streaming: {ErrorPolicy.Describe(e).TrimEnd('.')}. It is tried again; cdc doctor checks the server.");
                run.Logger.Reconnecting(level, ErrorPolicy.Describe(e), pause.TotalSeconds);
                await Task.Delay(pause, waiting.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                cancellationToken.ThrowIfCancellationRequested();
            }
            catch (Exception e) when (ErrorPolicy.Explain(e) is { } explained && explained != e)
            {
                throw explained;
            }
        }

        await run.Stop.DrainAsync(run.Sinks, cancellationToken);
    }

    private static bool IsExpected(Exception error) =>
        error is SourceUnavailableException { IsExpected: true } or PostgresException { SqlState: PostgresErrorCodes.AdminShutdown or PostgresErrorCodes.CannotConnectNow };

    /// <summary>A password that has worked was changed. The next connection reads it again. Under <c>sslmode=prefer</c> the error may be that of a second try, without TLS.</summary>
    private bool IsRotation(Exception error) => run.Sinks.HasBegun && error is PostgresException { SqlState: PostgresErrorCodes.InvalidPassword or PostgresErrorCodes.InvalidAuthorizationSpecification };

    private static bool EndsByItself(Exception error) =>
        error is SourceUnavailableException { EndsByItself: true } or PostgresException { SqlState: PostgresErrorCodes.CannotConnectNow };
}
