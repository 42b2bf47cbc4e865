using System.Globalization;
using System.Text;
using CdcService.Replication;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks;

/// <summary>
/// A file sink's bookmark, in a hidden file beside the events, with the length that their file had then. It is not synced:
/// after a power cut it may be behind, which costs a comparison and loses nothing.
/// </summary>
internal sealed class BookmarkFile : IDisposable
{
    private const int Size = 256;

    private readonly SafeFileHandle _file;

    private BookmarkFile(SafeFileHandle file) => _file = file;

    /// <summary>Null if it may not be written.</summary>
    public static BookmarkFile? Open(string eventsPath)
    {
        try
        {
            var path = Path.Combine(Path.GetDirectoryName(Path.GetFullPath(eventsPath))!, $".{Path.GetFileName(eventsPath)}.bookmark");
            return new BookmarkFile(File.OpenHandle(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.ReadWrite));
        }
        catch (Exception e) when (e is UnauthorizedAccessException or IOException)
        {
            return null;
        }
    }

    /// <summary>Null if none has been written.</summary>
    public (long Length, Bookmark Bookmark)? Read()
    {
        var bytes = new byte[Size];
        var text = Encoding.ASCII.GetString(bytes, 0, RandomAccess.Read(_file, bytes, 0));
        if (text.Length == 0)
            return null;
        return text.Split(' ', 2) is [var number, var bookmark] && long.TryParse(number, CultureInfo.InvariantCulture, out var length) ? (length, Bookmark.Parse(bookmark)) : (0, Bookmark.Unknown);
    }

    public void Write(long length, Bookmark bookmark) =>
        RandomAccess.Write(_file, Encoding.ASCII.GetBytes(FormattableString.Invariant($"{length} {bookmark}").PadRight(Size - 1) + "\n"), 0);

    public void Dispose() => _file.Dispose();
}
