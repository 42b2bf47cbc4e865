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

    /// <summary>
    /// Checks that the server has the changes of a destination that is ahead of the state. Being ahead is normal after a
    /// crash, but it also happens when the state was restored from a backup together with the server.
    /// </summary>
    /// <param name="source">The source.</param>
    /// <param name="saved">The source's identity, as the state has it.</param>
    /// <param name="bookmark">The destination's bookmark.</param>
    /// <param name="checkedOn">See <see cref="SinkRecord.CheckedOn"/>.</param>
    /// <param name="holder">Names who has the bookmark. The error message begins with it.</param>
    /// <param name="logger">Logs the check.</param>
    /// <param name="cancellationToken">Cancels the check.</param>
    public static async Task RequireAsync(
        SourceOptions source,
        SourceIdentity saved,
        Bookmark bookmark,
        long checkedOn,
        string holder,
        ILogger logger,
        CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(source, cancellationToken);
        if (database.Server.StartedAt != saved.StartedAt)
            throw new SourceUnavailableException("the server has restarted, and is not checked yet");

        // A server that has not restarted since the destination was last checked cannot have lost anything.
        var walEnd = await database.WalEndAsync(cancellationToken);
        if (walEnd >= bookmark.Last.Lsn && checkedOn == saved.StartedAt && bookmark.History.Timeline == saved.Timeline)
            return;

        ServerIdentity server;
        await using (var client = await ReplicationClient.ConnectAsync(database, cancellationToken))
            server = await client.IdentifyAsync(cancellationToken);
        var timeline = bookmark.History.Timeline is 0 ? server.Timeline : bookmark.History.Timeline;
        var loss = Continuity.LossOf(timeline, bookmark.Last.Lsn, server);

        // A stream from a standby runs on through its promotion, with the old timeline in its bookmarks. So the timelines
        // can suggest a loss where there is none, and they count only if the transaction itself cannot be looked for.
        var hasCommit = server.WalEnd < bookmark.Last.Lsn
            ? null
            : await HasCommitAsync(database, source, bookmark, logger, cancellationToken);
        if (hasCommit == false || (hasCommit is null && loss is not null))
            throw new GapException($"{holder} holds changes up to {bookmark.Last.Lsn}. {loss ?? LossOf(bookmark)}");
    }

    /// <summary>Checks that a server which has restarted since the last connection still has the last delivered transaction.</summary>
    public static async Task RequireAsync(
        SourceDatabase database, SourceOptions source, Bookmark furthest, ILogger logger, CancellationToken cancellationToken)
    {
        if (await HasCommitAsync(database, source, furthest, logger, cancellationToken) == false)
            throw new GapException($"Changes up to {furthest.Last.Lsn} were delivered. {LossOf(furthest)}");
    }

    private static string LossOf(Bookmark bookmark) =>
        $"The server's log lacks the transaction that committed at {bookmark.CommitLsn} at {bookmark.CommittedAt:u}."
        + " It seems to be restored from a backup.";

    /// <summary>
    /// Whether the server has the bookmark's transaction, or null if the slot cannot give it again. A slot that is past
    /// the transaction is proof in itself, since only this pipeline has moved it.
    /// </summary>
    private static async Task<bool?> HasCommitAsync(
        SourceDatabase database, SourceOptions source, Bookmark bookmark, ILogger logger, CancellationToken cancellationToken)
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
            using var wait = database.Waits.Begin(
                $"The stream waits while the server decodes its log up to {bookmark.CommitLsn} again, to show that it has lost nothing.");
            var stream = client.Start(copy, publications.Names, bookmark.CommitLsn, streaming: false);
            var watchdog = new ConnectionWatchdog(database, stream, client.Pid, source.Timeout);
            return await ReadAsync(stream, watchdog, bookmark, cancellationToken);
        }
        catch (PostgresException e) when (
            e.SqlState is PostgresErrorCodes.ConfigurationLimitExceeded or PostgresErrorCodes.TooManyConnections)
        {
            logger.Notice(
                "The server has restarted, and a restore from a file copy cannot be ruled out without a spare slot and walsender:"
                + $" {e.MessageText}. After a restore, run cdc resync.");
            return null;
        }
    }

    private static async Task<bool> ReadAsync(
        ReplicationStream stream, ConnectionWatchdog watchdog, Bookmark bookmark, CancellationToken cancellationToken)
    {
        BeginMessage? first = null;
        try
        {
            await TaskGroup.RunAsync(ReadFirstAsync, [watchdog.RunAsync], cancellationToken);
        }
        finally
        {
            stream.Abort();
        }

        return first is { } begin && begin.CommitLsn == bookmark.CommitLsn && begin.CommittedAt == bookmark.CommittedAt;

        async Task ReadFirstAsync(CancellationToken token) => first = await FirstTransactionAsync(stream, bookmark.CommitLsn, token);
    }

    /// <summary>The start of the first transaction in the stream, or null if the server passes the position and sends none.</summary>
    private static async Task<BeginMessage?> FirstTransactionAsync(
        ReplicationStream stream, Lsn position, CancellationToken cancellationToken)
    {
        // Npgsql raises its received position just before it yields a message. So a position past ours is taken for a
        // keepalive only after some ticks in which no message came.
        var read = stream.ReadAsync();
        var ticksPast = 0;
        while (ticksPast < 10)
        {
            await read.WaitAsync(Tick, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            cancellationToken.ThrowIfCancellationRequested();
            if (!read.IsCompleted)
            {
                if (stream.Received > position && !stream.IsMidMessage)
                    ticksPast++;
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
