using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Copying;

/// <summary>Runs a query through COPY, and packs its rows into buffers.</summary>
internal static class CopyReader
{
    private const int ReadSize = 128 * 1024;

    public static string SelectList(IEnumerable<Column> columns) =>
        string.Join(", ", columns.Select(column => Sql.Identifier(column.Name)));

    /// <summary>Runs the query, and hands its rows to <paramref name="take"/> a buffer at a time.</summary>
    /// <param name="connection">The connection to use. After a failure it may be broken.</param>
    /// <param name="query">A query that selects the table's columns.</param>
    /// <param name="table">The table that the rows belong to.</param>
    /// <param name="take">Gets each buffer. The buffer is released afterwards, so it must retain one that it keeps.</param>
    /// <param name="cancellationToken">Cancels the query.</param>
    public static async Task ReadAsync(
        NpgsqlConnection connection, string query, Table table, Func<ChangeBuffer, ValueTask> take, CancellationToken cancellationToken)
    {
        await connection.ExecuteAsync($"set search_path = {SessionSettings.UserPath}", cancellationToken);
        await ExportAsync(connection, query, table, take, cancellationToken);
        await connection.ExecuteAsync("reset search_path", cancellationToken);
    }

    private static async Task ExportAsync(
        NpgsqlConnection connection, string query, Table table, Func<ChangeBuffer, ValueTask> take, CancellationToken cancellationToken)
    {
        var encoding = ServerEncoding.Of(connection);
        using var converted = new PooledList<byte>();
        var export = await connection.BeginTextExportAsync($"copy ({query}) to stdout", cancellationToken);
        export.Timeout = Timeout.Infinite;
        var buffer = new ChangeBuffer();
        using var line = new PooledList<byte>(ReadSize);
        try
        {
            var hasFilledBuffer = false;

            // The server sends each row as a message of its own, and a read never spans two messages.
            while (true)
            {
                var reading = export.BaseStream.ReadAsync(line.GetMemory(ReadSize / 2), cancellationToken);

                // In a long result, a short pause lets data build up. A reader that is always waiting is woken for each
                // 8 kB, which costs both sides more than the rows do.
                if (!reading.IsCompleted && hasFilledBuffer)
                    await Task.Delay(1, CancellationToken.None);
                var read = await reading;
                if (read <= 0)
                    break;

                line.Advance(read);
                if (line.Count > RowLimit.Bytes)
                {
                    throw RowLimit.Exceeded(
                        table.ToString(), "The copy stays due. Shrink the row, or leave the table out of source.tables.");
                }

                if (line[line.Count - 1] != '\n')
                    continue;

                encoding?.ToUtf8(line.Span, converted);
                var utf8Line = encoding is null ? line : converted;
                CopyText.AddRow(buffer, table, utf8Line.Span[..^1]);
                line.Clear();
                converted.Clear();
                if (!buffer.IsFull)
                    continue;

                hasFilledBuffer = true;
                await take(buffer);
                var sizes = buffer.Used;
                buffer.Release();
                buffer = new ChangeBuffer(sizes);
            }

            if (buffer.Count > 0)
                await take(buffer);
        }
        finally
        {
            buffer.Release();

            // Closing reads the remaining rows, which are at most one chunk. Its error is ignored, because it fails only
            // if reading has failed already.
            await export.DisposeAsync().AsTask().ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }
    }
}
