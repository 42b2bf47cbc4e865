using System.Globalization;
using System.Text;
using CdcService.Replication;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Files;

/// <summary>
/// A file sink's bookmark, kept in a hidden file beside the events. The first line has the length of the events' file and the
/// bookmark at that length. The second has the bookmark of the furthest write that was begun. This file is not synced: after a
/// power cut it may be behind, which costs a comparison and loses nothing.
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

    /// <summary>Opens or creates the bookmark file. Returns null if it cannot be written.</summary>
    public static BookmarkFile? Open(string eventsPath)
    {
        try
        {
            var directory = Path.GetDirectoryName(Path.GetFullPath(eventsPath))!;
            var path = Path.Combine(directory, $".{Path.GetFileName(eventsPath)}.bookmark");
            return new BookmarkFile(File.OpenHandle(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.ReadWrite));
        }
        catch (Exception e) when (e is UnauthorizedAccessException or IOException)
        {
            return null;
        }
    }

    /// <summary>Returns null if no bookmark has been written.</summary>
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

    /// <summary>
    /// Notes that a batch is about to be appended. Changes that are sent again do not move the note back, since the later ones
    /// are still in the file.
    /// </summary>
    public void Begin(Bookmark bookmark)
    {
        if (IsLater(_begun, bookmark))
            return;
        _begun = bookmark;
        WriteLine(1, $"{bookmark}");
    }

    public void Dispose() => _file.Dispose();

    private static bool IsLater(Bookmark one, Bookmark other) =>
        one.History.Source == other.History.Source && one.History.Epoch == other.History.Epoch && one.Last > other.Last;

    private string ReadLine(int line)
    {
        var bytes = new byte[Size];
        var count = RandomAccess.Read(_file, bytes, line * Size);
        return Encoding.ASCII.GetString(bytes, 0, count).TrimEnd('\0');
    }

    private void WriteLine(int line, string text)
    {
        var bytes = Encoding.ASCII.GetBytes(text.PadRight(Size - 1) + "\n");
        RandomAccess.Write(_file, bytes, line * Size);
    }
}
