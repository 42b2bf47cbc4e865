namespace CdcService.Sinks.Files;

/// <summary>One line of a file. Its bytes are valid until the next line is read.</summary>
/// <param name="Bytes">Without the line break.</param>
/// <param name="Number">From 1.</param>
/// <param name="IsWhole">False for a last line that has no line break.</param>
internal readonly record struct Line(ReadOnlyMemory<byte> Bytes, long Number, bool IsWhole);

internal static class LineReader
{
    /// <summary>Reads the lines that a file has now, while its writer may be appending more.</summary>
    public static IEnumerable<Line> Read(string path)
    {
        using var file = new FileStream(path, FileMode.Open, FileAccess.Read, FileShare.ReadWrite | FileShare.Delete, bufferSize: 0);
        var buffer = new byte[256 * 1024];
        var (start, end, number, left) = (0, 0, 0L, file.Length);
        while (left > 0 && file.Read(buffer, end, (int)Math.Min(buffer.Length - end, left)) is > 0 and var read)
        {
            (end, left) = (end + read, left - read);
            for (int length; (length = buffer.AsSpan(start, end - start).IndexOf((byte)'\n')) >= 0; start += length + 1)
                yield return new Line(buffer.AsMemory(start, length), ++number, IsWhole: true);
            Array.Copy(buffer, start, buffer, 0, end - start);
            (start, end) = (0, end - start);
            if (end == buffer.Length)
                Array.Resize(ref buffer, (int)Math.Min(2L * end, Array.MaxLength));
        }

        if (end > 0)
            yield return new Line(buffer.AsMemory(0, end), ++number, IsWhole: false);
    }
}
