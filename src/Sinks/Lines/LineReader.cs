namespace CdcService.Sinks.Lines;

/// <summary>One line of a file. Its bytes are valid until the next line is read.</summary>
/// <param name="Bytes">The line without its line break.</param>
/// <param name="Number">The line's number, counted from 1.</param>
/// <param name="IsWhole">False for a last line that has no line break.</param>
internal readonly record struct Line(ReadOnlyMemory<byte> Bytes, long Number, bool IsWhole);

internal static class LineReader
{
    /// <summary>Reads the lines that a file has now, while its writer may be appending more.</summary>
    public static IEnumerable<Line> Read(string path) => Read(path, 0, long.MaxValue, 256 * 1024);

    /// <summary>Reads the lines between two offsets, and numbers them from the first of those.</summary>
    public static IEnumerable<Line> Read(string path, long from, long to, int bufferSize)
    {
        using var file = new FileStream(path, FileMode.Open, FileAccess.Read, FileShare.ReadWrite | FileShare.Delete, bufferSize: 0);
        var buffer = new byte[bufferSize];
        var start = 0;
        var end = 0;
        var number = 0L;
        var left = Math.Min(file.Length, to) - from;
        file.Position = from;
        while (left > 0)
        {
            var read = file.Read(buffer, end, (int)Math.Min(buffer.Length - end, left));
            if (read == 0)
                break;
            end += read;
            left -= read;

            while (buffer.AsSpan(start, end - start).IndexOf((byte)'\n') is >= 0 and var length)
            {
                number++;
                yield return new Line(buffer.AsMemory(start, length), number, IsWhole: true);
                start += length + 1;
            }

            // The unfinished line moves to the front of the buffer, which grows if that line fills it.
            Array.Copy(buffer, start, buffer, 0, end - start);
            end -= start;
            start = 0;
            if (end == buffer.Length)
                Array.Resize(ref buffer, (int)Math.Min(2L * end, Array.MaxLength));
        }

        if (end > 0)
            yield return new Line(buffer.AsMemory(0, end), number + 1, IsWhole: false);
    }
}
