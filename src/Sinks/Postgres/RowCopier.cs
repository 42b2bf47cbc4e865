using System.Buffers;
using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>Inserts rows with COPY, in its text format, which has the values as the source sent them.</summary>
internal static class RowCopier
{
    private const int SendSize = 32 * 1024;

    private static readonly SearchValues<byte> Special = SearchValues.Create("\\\t\n\r"u8);

    public static async Task CopyAsync(Database target, Mirror mirror, List<PendingRow> rows)
    {
        if (rows.Count == 0)
            return;

        // If anything fails here, the transaction is never committed, so it does not matter that disposing ends the COPY well.
        var sql = $"copy {mirror.Target.Name} {mirror.ColumnList} from stdin";
        await using var import = await target.Connection.BeginTextImportAsync(sql, target.Token);
        var lines = new ArrayBufferWriter<byte>();
        foreach (var row in rows)
        {
            WriteLine(row, mirror.Written, lines);
            if (lines.WrittenCount < SendSize)
                continue;
            await import.BaseStream.WriteAsync(lines.WrittenMemory, target.Token);
            lines.ResetWrittenCount();
        }

        await import.BaseStream.WriteAsync(lines.WrittenMemory, target.Token);
    }

    private static void WriteLine(PendingRow row, int[] columns, ArrayBufferWriter<byte> lines)
    {
        for (var i = 0; i < columns.Length; i++)
        {
            var value = row[columns[i]];
            var rest = value.Kind == ValueKind.Present ? WriteUpToLastEscape(value.Text, lines) : "\\N"u8;
            var space = lines.GetSpan(rest.Length + 1);
            rest.CopyTo(space);
            space[rest.Length] = i + 1 < columns.Length ? (byte)'\t' : (byte)'\n';
            lines.Advance(rest.Length + 1);
        }

        if (columns.Length == 0)
            lines.Write("\n"u8);
    }

    /// <summary>Returns the rest of the text, which is nearly always all of it.</summary>
    private static ReadOnlySpan<byte> WriteUpToLastEscape(ReadOnlySpan<byte> text, ArrayBufferWriter<byte> lines)
    {
        while (text.IndexOfAny(Special) is >= 0 and var index)
        {
            lines.Write(text[..index]);
            lines.Write(text[index] switch
            {
                (byte)'\t' => "\\t"u8,
                (byte)'\n' => "\\n"u8,
                (byte)'\r' => "\\r"u8,
                _ => "\\\\"u8,
            });
            text = text[(index + 1)..];
        }

        return text;
    }
}
