using System.Globalization;
using System.Text;
using CdcService.Replication;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Files;

/// <summary>
/// A file sink's bookmark, in a hidden file beside the events, with the length that their file had then. A second line has the bookmark of
/// the furthest write that was begun. It is not synced: after a power cut it may be behind, which costs a comparison and loses nothing.
/// </summary>
internal sealed class BookmarkFile : IDisposable
{
    private const int Size = 256;

    private readonly SafeFileHandle _file;
    private Bookmark _begun;

    private BookmarkFile(SafeFileHandle file)
    {
        _file = file;
        _begun = Bookmark.Parse(ReadLine(1));
    }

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
        var text = ReadLine(0);
        if (text.Length == 0)
            return null;
        if (text.Split(' ', 2) is not [var number, var rest] || !long.TryParse(number, CultureInfo.InvariantCulture, out var length))
            return (0, Bookmark.Unknown);
        var bookmark = Bookmark.Parse(rest);
        return (length, IsLater(_begun, bookmark) ? bookmark with { Begun = _begun } : bookmark);
    }

    public void Write(long length, Bookmark bookmark) => WriteLine(0, FormattableString.Invariant($"{length} {bookmark}"));

    /// <summary>Comes before a batch is appended. Changes that are sent again do not move it back, since the later ones are still in the file.</summary>
    public void Begin(Bookmark bookmark)
    {
        if (!IsLater(_begun, bookmark))
            WriteLine(1, $"{_begun = bookmark}");
    }

    public void Dispose() => _file.Dispose();

    private static bool IsLater(Bookmark one, Bookmark other) => (one.History.Source, one.History.Epoch) == (other.History.Source, other.History.Epoch) && one.Last > other.Last;

    private string ReadLine(int line)
    {
        var bytes = new byte[Size];
        return Encoding.ASCII.GetString(bytes, 0, RandomAccess.Read(_file, bytes, line * Size)).TrimEnd('\0');
    }

    private void WriteLine(int line, string text) => RandomAccess.Write(_file, Encoding.ASCII.GetBytes(text.PadRight(Size - 1) + "\n"), line * Size);
}
