using CdcService.Replication.Errors;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Ends a session in two cases that the replication connection cannot report: that connection has died silently, or the
/// server is shutting down and waits for a confirmation that a stuck sink holds back. It detects both by querying the
/// server over an ordinary connection.
/// </summary>
internal sealed class ConnectionWatchdog(SourceDatabase database, ReplicationStream stream, int senderPid, TimeSpan timeout)
{
    private static readonly TimeSpan Tick = TimeSpan.FromSeconds(1);

    /// <summary>The end of the WAL at the last probe during the current silence, if the walsender was waiting then.</summary>
    private Lsn? _walEndAtLastProbe;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var heard = (stream.Activity, stream.Received);
        var unconfirmedAt = default(Lsn?);
        var silence = TimeSpan.Zero;
        while (true)
        {
            await Task.Delay(Tick, cancellationToken);

            // If the confirmed position is behind and has not moved for a tick, a shutdown may be waiting for it.
            if (unconfirmedAt == stream.Confirmed)
                await ThrowIfShuttingDownAsync(cancellationToken);
            unconfirmedAt = stream.Received > stream.Confirmed ? stream.Confirmed : null;

            // The stream counts as silent only while a read is waiting and nothing arrives.
            if (!stream.IsWaiting || heard != (stream.Activity, stream.Received))
            {
                heard = (stream.Activity, stream.Received);
                silence = TimeSpan.Zero;
                _walEndAtLastProbe = null;
                continue;
            }

            silence += Tick;
            if (silence < timeout / 2)
                continue;
            silence = TimeSpan.Zero;
            var cause = await DiagnoseAsync(cancellationToken);
            if (cause is not null && heard == (stream.Activity, stream.Received))
                throw new SourceUnavailableException($"the replication connection is silent, and {cause}");
        }
    }

    private async Task ThrowIfShuttingDownAsync(CancellationToken cancellationToken)
    {
        try
        {
            await AskAsync("select 1", [], _ => 0, cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.CannotConnectNow)
        {
            throw SourceUnavailableException.ShuttingDown(e);
        }
        catch (Exception e) when (e is NpgsqlException || ErrorPolicy.IsTransient(e))
        {
            // A shutdown first closes the pooled connection. The next probe opens a new one, and learns of the shutdown.
        }
    }

    /// <summary>
    /// Returns what is wrong with a silent stream. Returns null if the silence is harmless, because there is nothing to
    /// send or the walsender is busy decoding.
    /// </summary>
    private async Task<string?> DiagnoseAsync(CancellationToken cancellationToken)
    {
        const string Sql = $"""
            select coalesce(wait_event ilike any ('{"{WalSenderWaitForWAL,WalSenderWriteData,WalSenderMain}"}'), false),
                   {SourceDatabase.WalEndSql}
            from pg_stat_activity where pid = $1
            """;
        try
        {
            var rows = await AskAsync(
                Sql, [senderPid], row => (IsWaiting: row.GetBoolean(0), WalEnd: row.GetLsn(1)), cancellationToken);
            if (rows is not [var sender])
                return "its server process is gone";

            // A walsender that was waiting at two probes in a row should have sent all the WAL that existed at the first.
            var owesData = sender.IsWaiting
                && _walEndAtLastProbe is { } walEnd
                && (walEnd > stream.Received || stream.IsMidMessage);
            _walEndAtLastProbe = sender.IsWaiting ? sender.WalEnd : null;
            return owesData ? "what the server sends does not arrive" : null;
        }
        catch (PostgresException)
        {
            // A refusal, such as for too many connections, shows that the server is alive but says nothing about the walsender.
            return null;
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e))
        {
            return "the server does not answer";
        }
    }

    // Over a dead network, cancelling a query takes a long time. So this stops waiting for the query and leaves it running.
    private Task<List<T>> AskAsync<T>(
        string sql, object[] arguments, Func<NpgsqlDataReader, T> read, CancellationToken cancellationToken) =>
        database.QueryAsync(sql, arguments, read, CancellationToken.None).WaitAsync(timeout, cancellationToken);
}
