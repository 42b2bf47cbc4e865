using CdcService.Replication.Events;

namespace CdcService.Replication.Copying;

/// <summary>Parses the text format of <c>COPY TO</c>: tabs between values, <c>\N</c> for NULL, and backslash escapes.</summary>
internal static class CopyText
{
    /// <summary>Adds one line, without its line break, as a <see cref="Operation.Read"/> that has no position yet.</summary>
    /// <exception cref="FormatException">The line is not a row of this table.</exception>
    public static void AddRow(ChangeBuffer buffer, Table table, ReadOnlySpan<byte> line)
    {
        var first = buffer.Cells.Count;
        var offset = buffer.Store(line).Offset;
        var rest = buffer.Bytes.Span[offset..];
        var hasEscapes = line.Contains((byte)'\\');
        for (var left = table.AllColumns.Length; left > 0; left--)
        {
            var length = rest.IndexOf((byte)'\t');
            if (length < 0 != (left == 1))
                throw new FormatException($"A copied row of {table} does not have {table.AllColumns.Length} values.");
            var text = length < 0 ? rest : rest[..length];
            buffer.Cells.Add(!hasEscapes ? new Cell(offset, text.Length) : text is [(byte)'\\', (byte)'N'] ? Cell.Null : new Cell(offset, Unescape(text)));
            offset += length + 1;
            rest = rest[(length + 1)..];
        }

        buffer.Add(new ChangeRecord(Operation.Read, table, default) { After = first });
    }

    /// <summary>Works in place, and returns the new length.</summary>
    private static int Unescape(Span<byte> text)
    {
        var (read, written) = (0, 0);
        while (text[read..].IndexOf((byte)'\\') is >= 0 and var run)
        {
            text.Slice(read, run).CopyTo(text[written..]);
            (read, written) = (read + run + 1, written + run);
            var escape = read < text.Length ? "\\bfnrtv"u8.IndexOf(text[read++]) : -1;
            text[written++] = escape >= 0 ? "\\\b\f\n\r\t\v"u8[escape] : throw new FormatException("A copied value has an escape that the server does not write.");
        }

        text[read..].CopyTo(text[written..]);
        return written + text.Length - read;
    }
}
