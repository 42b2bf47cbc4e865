using System.Buffers;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Audit.Records;

/// <summary>Works out from a log's last records how far it has come in the stream of changes.</summary>
internal sealed class LogEnd
{
    // The id of a change of a transaction has two parts, so its closing quote is at this offset.
    private const int EndOfShortId = 7 + 27;

    private readonly ArrayBufferWriter<byte> _lastEvent = new(), _lastOfTransaction = new();
    private Bookmark? _noted;

    public void Add(ReadOnlySpan<byte> line, AuditNote? note)
    {
        if (note?.Bookmark is { } bookmark)
        {
            _noted = bookmark;
            _lastEvent.ResetWrittenCount();
            _lastOfTransaction.ResetWrittenCount();
            return;
        }

        Keep(line, _lastEvent);
        var hasOrdinal = !line[..EndOfShortId].EndsWith("-0000000000"u8);
        if (line[EndOfShortId] == '"' && hasOrdinal)
            Keep(line, _lastOfTransaction);
    }

    /// <summary>Where the records that were added end. Null if there were none.</summary>
    public Bookmark? ReadBookmark()
    {
        if (_lastEvent.WrittenCount == 0)
            return _noted;
        using var last = JsonValues.Parse(_lastEvent.WrittenMemory);
        using var streamed = _lastOfTransaction.WrittenCount > 0 ? JsonValues.Parse(_lastOfTransaction.WrittenMemory) : null;
        var bookmark = new Bookmark(HistoryOf(last.RootElement), Position.Parse(last.RootElement.GetProperty("id").GetString()!));
        if (streamed?.RootElement is { } change && HistoryOf(change).Epoch == bookmark.History.Epoch)
        {
            return bookmark with
            {
                CommitLsn = Lsn.Parse(change.GetProperty("lsn").GetString()!),
                CommittedAt = change.GetProperty("committedAt").GetDateTimeOffset().UtcDateTime,
            };
        }

        if (_noted?.History.Epoch != bookmark.History.Epoch)
            return bookmark;
        return bookmark with { CommitLsn = _noted.CommitLsn, CommittedAt = _noted.CommittedAt };
    }

    private static void Keep(ReadOnlySpan<byte> line, ArrayBufferWriter<byte> kept)
    {
        kept.ResetWrittenCount();
        kept.Write(line);
    }

    /// <summary>An existing log may hold records that have neither the pipeline nor the timeline.</summary>
    private static History HistoryOf(JsonElement record) => new(
        record.TryGetProperty("pipeline", out var pipeline) ? pipeline.GetString()! : "",
        record.GetProperty("source").GetInt64(),
        record.GetProperty("epoch").GetInt64(),
        record.TryGetProperty("timeline", out var timeline) ? timeline.GetUInt32() : 0);
}
