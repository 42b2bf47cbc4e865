using System.Text;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>Reads a small text file in UTF-8 or UTF-16, with or without a byte-order mark.</summary>
internal static class TextFile
{
    private const int Largest = 1024 * 1024;

    /// <param name="path">The file.</param>
    /// <param name="fallback">
    /// Gives the encoding of a file that has no byte-order mark and is not UTF-8. If it is null, such a file is refused.
    /// </param>
    /// <exception cref="CdcException">The file cannot be read.</exception>
    public static string Read(string path, Func<Encoding>? fallback = null)
    {
        var bytes = new byte[Largest + 1];
        try
        {
            using (var file = File.OpenRead(path))
            {
                var length = file.ReadAtLeast(bytes, bytes.Length, throwOnEndOfStream: false);
                Array.Resize(ref bytes, length);
            }

            if (bytes.Length > Largest)
                throw Invalid($"{path} is larger than 1 MB, so it is not the file that is meant. Check its name.");

            // The reader detects a byte-order mark itself. Without one, UTF-16 is recognised by the zero byte that an ASCII
            // character at the start has.
            var encoding = bytes switch
            {
                [not 0, 0, ..] => Encoding.Unicode,
                [0, not 0, ..] => Encoding.BigEndianUnicode,
                _ => new UTF8Encoding(false, throwOnInvalidBytes: true),
            };
            using var reader = new StreamReader(new MemoryStream(bytes), encoding);
            return reader.ReadToEnd();
        }
        catch (Exception e) when (e is FileNotFoundException or DirectoryNotFoundException)
        {
            throw Invalid($"There is no {path}.");
        }
        catch (DecoderFallbackException)
        {
            return fallback?.Invoke().GetString(bytes) ?? throw Invalid($"{path} is not UTF-8. Save it as UTF-8.");
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            throw Invalid($"Cannot read {path}: {e.Message}");
        }
    }

    private static CdcException Invalid(string message) => new(CdcErrorKind.Configuration, message);
}
