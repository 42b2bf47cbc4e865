using System.Globalization;
using System.Security.Cryptography;
using System.Text.Json;
using CdcService.Shared;
using CdcService.Sinks.Lines;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>The files in the directory of an audit log or an archive. Each segment is named for its first record's number.</summary>
internal sealed class SegmentFiles(string directory)
{
    public const string TemporarySuffix = ".tmp";

    private const int NameLength = 20;

    private static readonly TimeSpan AppendPatience = TimeSpan.FromMinutes(1);

    public string Directory => directory;

    /// <summary>The service holds this for as long as it runs.</summary>
    public string ServiceLock => Path.Combine(directory, ".lock");

    /// <summary>An erasure or a prune holds this alone, and readers share it.</summary>
    public string RemovalLock => Path.Combine(directory, ".removal");

    public string IndexDirectory => Path.Combine(directory, "index");

    /// <summary>The number in a segment's name. A prune that was cut short can leave it below that of the first record.</summary>
    public static long FirstOf(string segment)
    {
        var name = Path.GetFileName(segment.AsSpan());
        return long.TryParse(name[..Math.Min(name.Length, NameLength)], CultureInfo.InvariantCulture, out var first) ? first : 0;
    }

    public static IEnumerable<StoredRecord> Read(string segment, bool isLast) => LineReader.Read(segment)
        .Where(line => line.IsWhole || !isLast || !IsTorn(line.Bytes.Span))
        .Select(line => new StoredRecord(line.Bytes, segment, line.Number, ProblemOf(line, isLast)));

    /// <summary>Reads what the last command that changed the log's end has left in the lock.</summary>
    public static long StampOf(SafeFileHandle endLock)
    {
        Span<byte> stamp = stackalloc byte[sizeof(long)];
        return RandomAccess.Read(endLock, stamp, 0) == stamp.Length ? BitConverter.ToInt64(stamp) : 0;
    }

    /// <summary>Tells the service, before the log's end is changed, that it must read that end again.</summary>
    public static void Stamp(SafeFileHandle endLock) => RandomAccess.Write(endLock, RandomNumberGenerator.GetBytes(sizeof(long)), 0);

    public static FileStream Create(string path, int bufferSize = 0)
    {
        var file = new FileStream(path, FileMode.CreateNew, FileAccess.Write, FileShare.ReadWrite | FileShare.Delete, bufferSize);
        FileIdentity.GiveToOwnerOfDirectory(path);
        return file;
    }

    /// <summary>Takes the lock that whoever changes the last segment holds meanwhile.</summary>
    public Task<SafeFileHandle> LockEndAsync(CancellationToken cancellationToken) =>
        FileLock.TakeAsync(Path.Combine(directory, ".append"), AppendPatience, cancellationToken);

    public string[] List() => [.. System.IO.Directory.GetFiles(directory, "*.jsonl").Order(StringComparer.Ordinal)];

    public string PathOf(long first) => Path.Combine(directory, first.ToString("D20", CultureInfo.InvariantCulture) + ".jsonl");

    public string IndexOf(string segment) => Path.Combine(IndexDirectory, Path.GetFileNameWithoutExtension(segment) + ".index");

    public void DeleteIndex(string segment)
    {
        if (!File.Exists(IndexOf(segment)))
            return;
        File.Delete(IndexOf(segment));
        Disk.SyncDirectory(IndexDirectory);
    }

    /// <summary>Only the log's very last record may lack its line break.</summary>
    private static string? ProblemOf(Line line, bool isInLastSegment) =>
        line.IsWhole || (isInLastSegment && line.Bytes.Span.EndsWith("}"u8)) ? null : "has no line break";

    /// <summary>
    /// Whether a last line is what a crash leaves: the start of a record, or the zeros of a power cut. A line that has other text
    /// after the end of a record is not torn.
    /// </summary>
    private static bool IsTorn(ReadOnlySpan<byte> line)
    {
        var isPadded = line is [.., 0];
        line = line.TrimEnd((byte)0);
        try
        {
            var reader = new Utf8JsonReader(line, isFinalBlock: false, new(new() { MaxDepth = int.MaxValue }));
            while (reader.Read())
            {
                // A record that is whole is checked like any other, or an edit could pass for a crash.
                if (reader is { TokenType: JsonTokenType.EndObject, CurrentDepth: 0 } && !isPadded)
                    return false;
            }

            return "{\"id\":\""u8.StartsWith(line[..Math.Min(line.Length, 7)]);
        }
        catch (JsonException)
        {
            return false;
        }
    }
}
