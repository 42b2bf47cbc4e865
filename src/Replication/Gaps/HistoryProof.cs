using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Gaps;

/// <summary>
/// Shows that a server still has a transaction that was delivered, by having it decoded again. LSNs alone cannot show that:
/// a server that was restored from a copy of its files stays on its timeline, and soon writes the same LSNs anew.
/// </summary>
internal static class HistoryProof
{
    private static readonly TimeSpan Tick = TimeSpan.FromMilliseconds(200);

    /// <summary>For a destination that is ahead of the state. That is normal after a crash, and also follows when the state was restored with the server.</summary>
    /// <param name="source">The source.</param>
    /// <param name="saved">Its identity in the state.</param>
    /// <param name="bookmark">The destination's.</param>
    /// <param name="checkedOn">See <see cref="SinkRecord.CheckedOn"/>.</param>
    /// <param name="holder">Who has the bookmark, to begin a sentence.</param>
    /// <param name="logger">Is told of the check.</param>
    /// <param name="cancellationToken">Cancels it.</param>
    public static async Task RequireAsync(SourceOptions source, SourceIdentity saved, Bookmark bookmark, long checkedOn, string holder, ILogger logger, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(source, cancellationToken);
        if (database.Server.StartedAt != saved.StartedAt)
            throw new SourceUnavailableException("the server has restarted, and is not checked yet");
        if (await database.WalEndAsync(cancellationToken) >= bookmark.Last.Lsn && checkedOn == saved.StartedAt && bookmark.History.Timeline == saved.Timeline)
            return;

        ServerIdentity server;
        await using (var client = await ReplicationClient.ConnectAsync(database, cancellationToken))
            server = await client.IdentifyAsync(cancellationToken);
        var loss = Continuity.LossOf(bookmark.History.Timeline is 0 ? server.Timeline : bookmark.History.Timeline, bookmark.Last.Lsn, server);

        // A standby's stream runs on through its promotion, with the old timeline in its bookmarks. So the transaction has the last word.
        var hasCommit = server.WalEnd < bookmark.Last.Lsn ? null : await HasCommitAsync(database, source, bookmark, logger, cancellationToken);
        if (hasCommit == false || (hasCommit is null && loss is not null))
            throw new GapException($"{holder} holds changes up to {bookmark.Last.Lsn}. {loss ?? LossOf(bookmark)}");
    }

    /// <summary>For a server that has started again since the last connection.</summary>
    public static async Task RequireAsync(SourceDatabase database, SourceOptions source, Bookmark furthest, ILogger logger, CancellationToken cancellationToken)
    {
        if (await HasCommitAsync(database, source, furthest, logger, cancellationToken) == false)
            throw new GapException($"Changes up to {furthest.Last.Lsn} were delivered. {LossOf(furthest)}");
    }

    private static string LossOf(Bookmark bookmark) =>
        $"The server's log lacks the transaction that committed at {bookmark.CommitLsn} at {bookmark.CommittedAt:u}. It seems to be restored from a backup.";

    /// <summary>Null if the slot cannot give the transaction again. A slot that is past it is proof itself, since only this pipeline has moved it.</summary>
    private static async Task<bool?> HasCommitAsync(SourceDatabase database, SourceOptions source, Bookmark bookmark, ILogger logger, CancellationToken cancellationToken)
    {
        var slot = await SlotInfo.FindAsync(database, source.Slot, cancellationToken);
        var publications = await new Publications(source, new WarningLog(logger)).FindAsync(database, cancellationToken);
        if (slot is null || publications is null || slot.Confirmed > bookmark.CommitLsn)
            return null;
        try
        {
            await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
            var copy = $"cdc_proof_{client.Pid}";
            await client.CopySlotAsync(source.Slot, copy, cancellationToken);
            logger.ProvingHistory(bookmark.CommitLsn);
            using var wait = database.Waits.Begin($"The stream waits while the server decodes its log up to {bookmark.CommitLsn} again, to show that it has lost nothing.");
            var stream = client.Start(copy, publications.Names, bookmark.CommitLsn, streaming: false);
            return await ReadAsync(stream, new ConnectionWatchdog(database, stream, client.Pid, source.Timeout), bookmark, cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.ConfigurationLimitExceeded or PostgresErrorCodes.TooManyConnections)
        {
            logger.Notice($"The server has restarted, and a restore from a file copy cannot be ruled out without a spare slot and walsender: {e.MessageText}. After a restore, run cdc resync.");
            return null;
        }
    }

    private static async Task<bool> ReadAsync(ReplicationStream stream, ConnectionWatchdog watchdog, Bookmark bookmark, CancellationToken cancellationToken)
    {
        BeginMessage? first = null;
        try
        {
            await TaskGroup.RunAsync(async token => first = await FirstTransactionAsync(stream, bookmark.CommitLsn, token), [watchdog.RunAsync], cancellationToken);
        }
        finally
        {
            stream.Abort();
        }

        return first is { } begin && (begin.CommitLsn, begin.CommittedAt) == (bookmark.CommitLsn, bookmark.CommittedAt);
    }

    /// <summary>Null if the server passes the position and sends no transaction.</summary>
    private static async Task<BeginMessage?> FirstTransactionAsync(ReplicationStream stream, Lsn position, CancellationToken cancellationToken)
    {
        // Npgsql raises its position just before it yields a message. So a keepalive counts only after some ticks without one.
        var (read, ticksPast) = (stream.ReadAsync(), 0);
        while (ticksPast < 10)
        {
            await read.WaitAsync(Tick, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            cancellationToken.ThrowIfCancellationRequested();
            if (!read.IsCompleted)
            {
                ticksPast += stream.Received > position && !stream.IsMidMessage ? 1 : 0;
                continue;
            }

            await read;
            if (MessageReader.KindOf(stream.Message) == MessageKind.Begin)
                return BeginMessage.Decode(stream.Message);
            read = stream.ReadAsync();
        }

        return null;
    }
}
