using System.Globalization;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Lines;

namespace CdcService.Sinks.Audit;

/// <summary>An audit log kept as a directory of files, called segments. Each is named for its first record's number.</summary>
internal sealed class AuditDirectory(string directory, long segmentBytes) : AuditStore
{
    private FileStream? _lock;
    private AppendedFile? _segment;

    public override IAsyncEnumerable<StoredRecord> ReadAsync(CancellationToken cancellationToken)
    {
        if (!Directory.Exists(directory))
        {
            throw new CdcException(
                CdcErrorKind.Failure, $"There is no audit log at {directory}. Check the sink's directory, or run cdc run first.");
        }

        var segments = Segments();
        return segments.SelectMany(path => Read(path, isLast: path == segments[^1])).ToAsyncEnumerable();
    }

    public override Task OpenAsync(AuditChain chain, CancellationToken cancellationToken)
    {
        try
        {
            Disk.CreateDirectory(directory);
            _lock = new FileStream(Path.Combine(directory, ".lock"), FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
            if (Segments() is not [.., var last] segments)
                return Task.CompletedTask;

            // The last segment is checked whole. The one before it is read only to learn where the chain stood.
            if (segments is [.., var before, _])
            {
                foreach (var record in Read(before, isLast: false))
                    Follow(chain, record, isTrusted: true);
            }

            long length = 0;
            foreach (var record in Read(last, isLast: true))
            {
                Follow(chain, record, isTrusted: false);
                length += record.Bytes.Length + 1;
            }

            var file = new FileStream(last, FileMode.Open, FileAccess.ReadWrite, FileShare.Read, bufferSize: 0);
            RepairEnd(file, length);
            _segment = new AppendedFile(file);
            return Task.CompletedTask;
        }
        catch (UnauthorizedAccessException e)
        {
            throw new SinkException($"Cannot write the audit log: {e.Message} Set the directory to one that this user may write.", e);
        }
    }

    public override async Task<Acknowledgement> AppendAsync(ReadOnlyMemory<byte> lines, long first, CancellationToken cancellationToken)
    {
        if (_segment is { IsDisturbed: true })
        {
            throw new SinkException(
                $"{_segment.Stream.Name} was changed or removed by someone else, and is not written to. Run cdc audit verify.");
        }

        var rest = lines;
        while (!rest.IsEmpty)
        {
            if (_segment is null || _segment.Stream.Position >= segmentBytes)
                _segment = await NextSegmentAsync(first);

            // A record is never split, so the part runs to the end of the line that fills the segment.
            var room = (int)Math.Clamp(segmentBytes - _segment.Stream.Position, 1, rest.Length);
            var overhang = rest.Span[(room - 1)..].IndexOf((byte)'\n');
            var part = rest[..(room + overhang)];
            _segment.Append(() => _segment.Stream.Write(part.Span));
            first += part.Span.Count((byte)'\n');
            rest = rest[part.Length..];
        }

        return Acknowledgement.When(_segment?.Durable ?? Task.CompletedTask);
    }

    public override async ValueTask DisposeAsync()
    {
        await using (_lock)
            await (_segment?.DisposeAsync() ?? default);
    }

    private static string NameOf(long first) => first.ToString("D20", CultureInfo.InvariantCulture) + ".jsonl";

    private static IEnumerable<StoredRecord> Read(string path, bool isLast) => LineReader.Read(path)
        .Where(line => line.IsWhole || !isLast || !IsTorn(line.Bytes.Span))
        .Select(line => new StoredRecord(line.Bytes, path, line.Number, ProblemOf(line, isLast)));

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
            var reader = new System.Text.Json.Utf8JsonReader(line, isFinalBlock: false, new(new() { MaxDepth = int.MaxValue }));
            while (reader.Read())
            {
                // A record that is whole is checked like any other, or an edit could pass for a crash.
                if (reader is { TokenType: System.Text.Json.JsonTokenType.EndObject, CurrentDepth: 0 } && !isPadded)
                    return false;
            }

            return "{\"id\":\""u8.StartsWith(line[..Math.Min(line.Length, 7)]);
        }
        catch (System.Text.Json.JsonException)
        {
            return false;
        }
    }

    /// <summary>
    /// Cuts off a torn record, which was never acknowledged and is delivered again. A record that lacks only its line break is kept.
    /// </summary>
    private static void RepairEnd(FileStream segment, long wholeLength)
    {
        segment.Position = segment.Length;
        if (segment.Length < wholeLength)
            segment.WriteByte((byte)'\n');
        else if (segment.Length > wholeLength)
            segment.SetLength(wholeLength);

        // What a killed process wrote may not be on disk yet, and its changes are about to be acknowledged as recorded.
        Disk.Sync(segment.SafeFileHandle);
        segment.Position = segment.Length;
    }

    /// <summary>Only the last segment may be torn by a crash, so the one before is synced first.</summary>
    private async Task<AppendedFile> NextSegmentAsync(long first)
    {
        await (_segment?.Durable ?? Task.CompletedTask);
        await (_segment?.DisposeAsync() ?? default);
        var path = Path.Combine(directory, NameOf(first));
        _segment = new AppendedFile(new FileStream(path, FileMode.CreateNew, FileAccess.Write, FileShare.Read, bufferSize: 0));
        Disk.SyncDirectory(directory);
        return _segment;
    }

    private string[] Segments() => [.. Directory.GetFiles(directory, "*.jsonl").Order(StringComparer.Ordinal)];
}
