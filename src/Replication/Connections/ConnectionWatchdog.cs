using CdcService.Replication.Errors;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Ends a session for two reasons that the replication connection cannot show: it has died silently, or the server
/// is shutting down and waits for a confirmation that a stuck sink will not allow. It asks over an ordinary connection.
/// </summary>
internal sealed class ConnectionWatchdog(SourceDatabase database, ReplicationStream stream, int senderPid, TimeSpan timeout)
{
    private static readonly TimeSpan Tick = TimeSpan.FromSeconds(1);

    /// <summary>Where the log ended when the walsender was last found waiting, in this spell of silence.</summary>
    private Lsn? _walEndAtLastProbe;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var heard = (stream.Activity, stream.Received);
        var unconfirmedAt = default(Lsn?);
        var silence = TimeSpan.Zero;
        while (true)
        {
            await Task.Delay(Tick, cancellationToken);
            if (unconfirmedAt == stream.Confirmed)
                await ThrowIfShuttingDownAsync(cancellationToken);
            unconfirmedAt = stream.Received > stream.Confirmed ? stream.Confirmed : null;

            if (!stream.IsWaiting || heard != (stream.Activity, stream.Received))
            {
                (heard, silence, _walEndAtLastProbe) = ((stream.Activity, stream.Received), TimeSpan.Zero, null);
            }
            else if ((silence += Tick) >= timeout / 2)
            {
                silence = TimeSpan.Zero;
                if (await DiagnoseAsync(cancellationToken) is { } cause && heard == (stream.Activity, stream.Received))
                    throw new SourceUnavailableException($"the replication connection is silent, and {cause}");
            }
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
            // A shutdown first closes the pooled connection. The next probe gets the answer.
        }
    }

    /// <summary>Null when the silence is innocent: there is nothing to send, or the walsender is busy decoding.</summary>
    private async Task<string?> DiagnoseAsync(CancellationToken cancellationToken)
    {
        const string Sql = $"""
            select coalesce(wait_event ilike any ('{"{WalSenderWaitForWAL,WalSenderWriteData,WalSenderMain}"}'), false), {SourceDatabase.WalEndSql}
            from pg_stat_activity where pid = $1
            """;
        try
        {
            if (await AskAsync(Sql, [senderPid], row => (IsWaiting: row.GetBoolean(0), WalEnd: row.GetLsn(1)), cancellationToken) is not [var sender])
                return "its server process is gone";
            var owesData = sender.IsWaiting && _walEndAtLastProbe is { } walEnd && (walEnd > stream.Received || stream.IsMidMessage);
            _walEndAtLastProbe = sender.IsWaiting ? sender.WalEnd : null;
            return owesData ? "what the server sends does not arrive" : null;
        }
        catch (PostgresException)
        {
            // A refusal, such as too many connections, shows a live server and says nothing of the walsender.
            return null;
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e))
        {
            return "the server does not answer";
        }
    }

    // Over a dead network a query ignores its own cancellation for long, so it is left behind.
    private Task<List<T>> AskAsync<T>(string sql, object[] arguments, Func<NpgsqlDataReader, T> read, CancellationToken cancellationToken) =>
        database.QueryAsync(sql, arguments, read, CancellationToken.None).WaitAsync(timeout, cancellationToken);
}
