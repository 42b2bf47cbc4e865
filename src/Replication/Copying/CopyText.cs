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
            // Every value but the last ends at a tab.
            var length = rest.IndexOf((byte)'\t');
            var endsTheLine = length < 0;
            var isLastColumn = left == 1;
            if (endsTheLine != isLastColumn)
                throw new FormatException($"A copied row of {table} does not have {table.AllColumns.Length} values.");

            var text = endsTheLine ? rest : rest[..length];
            if (!hasEscapes)
                buffer.Cells.Add(new Cell(offset, text.Length));
            else if (text is [(byte)'\\', (byte)'N'])
                buffer.Cells.Add(Cell.Null);
            else
                buffer.Cells.Add(new Cell(offset, Unescape(text)));
            offset += length + 1;
            rest = rest[(length + 1)..];
        }

        buffer.Add(new ChangeRecord(Operation.Read, table, default) { After = first });
    }

    /// <summary>Replaces the escapes in place, and returns the new length.</summary>
    private static int Unescape(Span<byte> text)
    {
        var read = 0;
        var written = 0;
        while (true)
        {
            var plainLength = text[read..].IndexOf((byte)'\\');
            if (plainLength < 0)
                break;
            text.Slice(read, plainLength).CopyTo(text[written..]);
            read += plainLength + 1;
            written += plainLength;

            // The letter after the backslash stands for the byte at the same index in the second string.
            var escape = read < text.Length ? "\\bfnrtv"u8.IndexOf(text[read]) : -1;
            if (escape < 0)
                throw new FormatException("A copied value has an escape that the server does not write.");
            text[written] = "\\\b\f\n\r\t\v"u8[escape];
            read++;
            written++;
        }

        text[read..].CopyTo(text[written..]);
        return written + text.Length - read;
    }
}
