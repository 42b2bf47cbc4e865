using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Backlogs;

/// <summary>
/// Decodes the log a stretch at a time through SQL, on a temporary copy of the slot. A walsender makes system calls for
/// each record and each message, which cost it more than decoding does. A query makes none, but the server stores its
/// whole result first, and reads again from the slot's restart point. So each is bounded in WAL and in time.
/// </summary>
internal sealed class BulkSource(NpgsqlConnection connection, string copy, string[] publications, string spoolDirectory) : IAsyncDisposable
{
    /// <summary>The most of the log that a query may read again, which includes the stretches that its copy has skipped.</summary>
    public const long LongestReread = 1L << 30;

    // Large rows gain nothing, since the stream's cost is per message. They may also be far larger than their WAL.
    private const int LargestMessage = 4 * 1024 * 1024, LargestAverage = 4096;

    private Task _query = Task.CompletedTask;
    private Lsn _position;
    private bool _hasSkipped;

    public static string CopyName(int senderPid, int index) => $"cdc_bulk_{senderPid}_{index}";

    /// <summary>Returns where the original stood, which a copy cannot start before.</summary>
    public async Task<Lsn> CopyAsync(string slot, CancellationToken cancellationToken) =>
        _position = (await Track(connection.QueryAsync("select lsn from pg_catalog.pg_copy_logical_replication_slot($1, $2, true)", [slot, copy], row => row.GetLsn(0), cancellationToken)))[0];

    /// <summary>
    /// Has at least the transactions whose commit records start from <paramref name="start"/> up to <paramref name="end"/>,
    /// unless it is the last part. One at either edge may also be in the neighbouring part, and is then skipped by its position.
    /// </summary>
    public Task<BulkPart> FetchAsync(Lsn start, Lsn end, CancellationToken cancellationToken) => Track(Task.Run(() => DecodeAsync(start, end, cancellationToken), CancellationToken.None));

    /// <summary>Waits for a query that is under way. The server drops the copy with the connection.</summary>
    public async ValueTask DisposeAsync()
    {
        await _query.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await connection.DisposeAsync();
    }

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
                await connection.QueryAsync("select from pg_catalog.pg_replication_slot_advance($1, $2::pg_lsn)", [copy, $"{start}"], _ => 0, cancellationToken);
            var restart = await LocateAsync(cancellationToken);
            var isWhole = _position <= start && start.Value <= restart.Value + LongestReread && await FillAsync(part, end, cancellationToken);
            await LocateAsync(cancellationToken);
            if (_hasSkipped)
                throw ErrorPolicy.PublicationGap();

            // The server stops short where its log is not flushed yet, and the next part would then leave a gap.
            part.Seal(isWhole ? _position : null, isLast: _position < end || part.Bytes > part.Count * LargestAverage);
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
        finally
        {
            connection.Notice -= OnNotice;
        }
    }

    private void OnNotice(object sender, NpgsqlNoticeEventArgs raised) => _hasSkipped |= ErrorPolicy.IsSkippedPublication(raised.Notice);

    /// <summary>Notes where the copy stands, and returns where it would read the log from.</summary>
    private async Task<Lsn> LocateAsync(CancellationToken cancellationToken)
    {
        (_position, var restart) = (await connection.QueryAsync(
            "select confirmed_flush_lsn, restart_lsn from pg_replication_slots where slot_name = $1", [copy], row => (row.GetLsn(0), row.GetLsn(1)), cancellationToken))[0];
        return restart;
    }

    /// <summary>False at a large message, or at the first segment of a large transaction, which each later query would decode again.</summary>
    private async Task<bool> FillAsync(BulkPart part, Lsn end, CancellationToken cancellationToken)
    {
        await using var command = connection.Command(
            $"""
            select lsn, case when length(data) <= {LargestMessage} then data end
            from pg_catalog.pg_logical_slot_get_binary_changes($1, $2::pg_lsn, null, 'proto_version', '2', 'publication_names', $3, 'messages', 'true', 'streaming', 'on')
            """,
            [copy, $"{end}", string.Join(',', publications.Select(Sql.Identifier))]);
        await using var rows = await command.ExecuteReaderAsync(cancellationToken);
        var message = new byte[4096];
        var transcoder = ServerEncoding.Of(connection) is { } encoding ? new MessageTranscoder(encoding) : null;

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
            transcoder?.Convert(message.AsSpan(0, length));
            part.Add(transcoder is null ? message.AsSpan(0, length) : transcoder.Message, rows.GetLsn(0));
        }

        return true;
    }
}
