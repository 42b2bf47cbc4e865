using CdcService.Replication.PgOutput;
using Npgsql;

namespace CdcService.Replication;

/// <summary>
/// Decodes the log a stretch at a time through SQL, on a temporary copy of the slot. A walsender makes system calls for
/// each record and each message, which cost it more than decoding does. A query makes none, but the server stores its
/// whole result first, and reads again from the slot's restart point. So each is bounded in WAL and in time.
/// </summary>
internal sealed class BulkSource(NpgsqlConnection connection, string copy, string[] publications, long largestStretch, string spoolDirectory) : IAsyncDisposable
{
    // Large rows gain nothing, since the stream's cost is per message. They may also be far larger than their WAL.
    private const int LargestMessage = 4 * 1024 * 1024, LargestAverage = 4096;
    private const long LongestReread = 1L << 30;

    private long _stretch = largestStretch / 16;

    /// <summary>Where the copy stands.</summary>
    public Lsn Position { get; private set; }

    /// <summary>Whether the stream would do better from here on.</summary>
    public bool IsSpent { get; private set; }

    public static string CopyName(int senderPid) => $"cdc_bulk_{senderPid}";

    /// <summary>Returns where the original stood, which a copy cannot start before.</summary>
    public async Task<Lsn> CopyAsync(string slot, Lsn start, CancellationToken cancellationToken)
    {
        var original = (await connection.QueryAsync("select lsn from pg_copy_logical_replication_slot($1, $2, true)", [slot, copy], row => row.GetLsn(0), cancellationToken))[0];
        if (original < start)
            await connection.QueryAsync("select from pg_replication_slot_advance($1, $2::pg_lsn)", [copy, $"{start}"], _ => 0, cancellationToken);
        await LocateAsync(cancellationToken);
        return original;
    }

    public async Task<BulkPart> FetchAsync(Lsn limit, CancellationToken cancellationToken)
    {
        var part = new BulkPart(spoolDirectory);
        try
        {
            var isWhole = await FillAsync(part, Lsn.Min(limit, new Lsn(Position.Value + (ulong)_stretch + 1)), cancellationToken);
            await LocateAsync(cancellationToken);
            part.Seal(isWhole ? Position : null);
            IsSpent |= !isWhole || part.Bytes > part.Count * LargestAverage;
            _stretch = (long)Math.Min(Math.Min(2 * _stretch, largestStretch), (double)_stretch * largestStretch / Math.Max(part.Bytes, 1));
            return part;
        }
        catch (Exception e)
        {
            part.Dispose();

            // The stream may well need no spool.
            if (e is CdcException { InnerException: { } cause })
                throw new SourceUnavailableException($"the spool directory cannot take it ({cause.Message})", cause);
            throw;
        }
    }

    /// <summary>The server drops the copy with the connection.</summary>
    public ValueTask DisposeAsync() => connection.DisposeAsync();

    private async Task LocateAsync(CancellationToken cancellationToken)
    {
        (Position, var restart) = (await connection.QueryAsync(
            "select confirmed_flush_lsn, restart_lsn from pg_replication_slots where slot_name = $1", [copy], row => (row.GetLsn(0), row.GetLsn(1)), cancellationToken))[0];
        IsSpent |= Position.Value > restart.Value + LongestReread;
    }

    /// <summary>False at a large message, or at the first segment of a large transaction, which each later query would decode again.</summary>
    private async Task<bool> FillAsync(BulkPart part, Lsn end, CancellationToken cancellationToken)
    {
        await using var command = connection.Command(
            $"""
            select lsn, case when length(data) <= {LargestMessage} then data end
            from pg_logical_slot_get_binary_changes($1, $2::pg_lsn, null, 'proto_version', '2', 'publication_names', $3, 'messages', 'true', 'streaming', 'on')
            """,
            [copy, $"{end}", string.Join(',', publications.Select(Sql.Identifier))]);
        await using var rows = await command.ExecuteReaderAsync(cancellationToken);
        var message = new byte[4096];

        // The token would cost a registration for each row. The statement's timeout ends the loop as well.
        while (await rows.ReadAsync(CancellationToken.None))
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (rows.IsDBNull(1))
                return false;
            if ((int)rows.GetBytes(1, 0, null, 0, 0) is var length && length > message.Length)
                message = new byte[2 * length];
            rows.GetBytes(1, 0, message, 0, length);
            if (message[0] == (byte)MessageKind.StreamStart)
                return false;
            part.Add(message.AsSpan(0, length), rows.GetLsn(0));
        }

        return true;
    }
}
