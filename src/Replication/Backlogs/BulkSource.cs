using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Backlogs;

/// <summary>
/// Decodes the WAL a stretch at a time through SQL, on a temporary copy of the slot. A walsender makes system calls for
/// each record and each message, which cost it more than decoding does. A query avoids those calls, but the server stores
/// its whole result first, and reads the WAL again from the slot's restart point. So each query is bounded in WAL and in time.
/// </summary>
internal sealed class BulkSource(NpgsqlConnection connection, string copy, string[] publications, string spoolDirectory) : IAsyncDisposable
{
    /// <summary>The most WAL that a query may read again, including the stretches that its copy of the slot has skipped.</summary>
    public const long LongestReread = 1L << 30;

    // Bulk reading ends at large rows. They gain nothing from it, since the stream's cost is per message, and they may be
    // far larger than their WAL.
    private const int LargestMessage = 4 * 1024 * 1024, LargestAverage = 4096;

    private Task _query = Task.CompletedTask;
    private Lsn _position;
    private bool _hasSkipped;

    public static string CopyName(int senderPid, int index) => $"cdc_bulk_{senderPid}_{index}";

    /// <summary>Copies the slot, and returns the position that it had. The copy cannot start before that position.</summary>
    public async Task<Lsn> CopyAsync(string slot, CancellationToken cancellationToken)
    {
        var copying = connection.QueryAsync(
            "select lsn from pg_catalog.pg_copy_logical_replication_slot($1, $2, true)",
            [slot, copy],
            row => row.GetLsn(0),
            cancellationToken);
        var positions = await Track(copying);
        _position = positions[0];
        return _position;
    }

    /// <summary>
    /// Fetches a part. Unless it is the last part, it has at least the transactions whose commit records start from
    /// <paramref name="start"/> up to <paramref name="end"/>. A transaction at either edge may also be in the neighbouring
    /// part, and the repeat is then skipped by its position.
    /// </summary>
    public Task<BulkPart> FetchAsync(Lsn start, Lsn end, CancellationToken cancellationToken)
    {
        var decoding = Task.Run(() => DecodeAsync(start, end, cancellationToken), CancellationToken.None);
        return Track(decoding);
    }

    /// <summary>Waits for a query that is under way, and closes the connection. The server then drops the copy of the slot.</summary>
    public async ValueTask DisposeAsync()
    {
        await _query.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await connection.DisposeAsync();
    }

    /// <summary>Remembers the query that is under way, so that <see cref="DisposeAsync"/> can wait for it.</summary>
    private Task<T> Track<T>(Task<T> query)
    {
        _query = query;
        return query;
    }

    private async Task<BulkPart> DecodeAsync(Lsn start, Lsn end, CancellationToken cancellationToken)
    {
        var part = new BulkPart(spoolDirectory) { WalBytes = end.Value - start.Value };
        connection.Notice += OnNotice;
        try
        {
            if (_position < start)
            {
                await connection.QueryAsync(
                    "select from pg_catalog.pg_replication_slot_advance($1, $2::pg_lsn)", [copy, $"{start}"], _ => 0, cancellationToken);
            }

            var restart = await LocateAsync(cancellationToken);
            var canDecode = _position <= start && start.Value <= restart.Value + LongestReread;
            var isWhole = canDecode && await FillAsync(part, end, cancellationToken);
            await LocateAsync(cancellationToken);
            if (_hasSkipped)
                throw ErrorPolicy.PublicationGap();

            // The server stops short where its WAL is not flushed yet, and the next part would then leave a gap.
            var stoppedShort = _position < end;
            var hasLargeRows = part.Bytes > part.Count * LargestAverage;
            part.Seal(isWhole ? _position : null, isLast: stoppedShort || hasLargeRows);
            return part;
        }
        catch (Exception e)
        {
            part.Dispose();

            // A failure of the spool only ends bulk reading, because the stream may well get by without a spool.
            if (e is CdcException { InnerException: { } cause })
                throw new SourceUnavailableException($"the spool directory cannot take it ({cause.Message})", cause);
            throw;
        }
        finally
        {
            connection.Notice -= OnNotice;
        }
    }

    private void OnNotice(object sender, NpgsqlNoticeEventArgs raised) => _hasSkipped |= ErrorPolicy.IsSkippedPublication(raised.Notice);

    /// <summary>Notes the position of the slot's copy, and returns its restart point, from which it would read the WAL.</summary>
    private async Task<Lsn> LocateAsync(CancellationToken cancellationToken)
    {
        var slots = await connection.QueryAsync(
            "select confirmed_flush_lsn, restart_lsn from pg_replication_slots where slot_name = $1",
            [copy],
            row => (Confirmed: row.GetLsn(0), Restart: row.GetLsn(1)),
            cancellationToken);
        _position = slots[0].Confirmed;
        return slots[0].Restart;
    }

    /// <summary>
    /// Adds the messages up to <paramref name="end"/> to the part. It stops and returns false at a large message, or at the
    /// first segment of a large transaction, which each later query would have to decode again.
    /// </summary>
    private async Task<bool> FillAsync(BulkPart part, Lsn end, CancellationToken cancellationToken)
    {
        await using var command = connection.Command(
            $"""
            select lsn, case when length(data) <= {LargestMessage} then data end
            from pg_catalog.pg_logical_slot_get_binary_changes($1, $2::pg_lsn, null,
                'proto_version', '2', 'publication_names', $3, 'messages', 'true', 'streaming', 'on')
            """,
            [copy, $"{end}", string.Join(',', publications.Select(Sql.Identifier))]);
        await using var rows = await command.ExecuteReaderAsync(cancellationToken);
        var message = new byte[4096];
        var transcoder = ServerEncoding.Of(connection) is { } encoding ? new MessageTranscoder(encoding) : null;

        // Passing the token would cost a registration for each row. The statement's timeout still ends a read that hangs.
        while (await rows.ReadAsync(CancellationToken.None))
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (rows.IsDBNull(1))
                return false;
            var length = (int)rows.GetBytes(1, 0, null, 0, 0);
            if (length > message.Length)
                message = new byte[2 * length];
            rows.GetBytes(1, 0, message, 0, length);
            if (message[0] == (byte)MessageKind.StreamStart)
                return false;
            transcoder?.Convert(message.AsSpan(0, length));
            part.Add(transcoder is null ? message.AsSpan(0, length) : transcoder.Message, rows.GetLsn(0));
        }

        return true;
    }
}
