using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Kafka;

/// <summary>The record of the position topic.</summary>
internal static class StoredPosition
{
    private const int Version = 1;

    public static KafkaRecord RecordOf(Bookmark bookmark, string source, Change cause)
    {
        var json = $"{{\"version\":{Version},\"source\":{JsonText.Quote(source)},\"epoch\":{bookmark.History.Epoch},"
            + $"\"id\":\"{bookmark.Last}\",\"bookmark\":\"{bookmark}\"}}";
        return new KafkaRecord("", [.. "position"u8], Encoding.UTF8.GetBytes(json), [], cause);
    }

    /// <summary>Whether a pipeline with this history stored the position. It may have had another slot then, or another id.</summary>
    public static bool IsOf(History history, byte[] stored)
    {
        var writer = Parse(stored).History;
        if (writer.Pipeline.Length > 0 && writer.Pipeline == history.Pipeline)
            return true;

        // Servers that were cloned from one backup have the same source, so the slot's epoch must agree too, if it is known.
        var mayBeSameEpoch = writer.Epoch == history.Epoch || writer.Epoch == 0 || history.Epoch == 0;
        return writer.Source == history.Source && mayBeSameEpoch;
    }

    public static Bookmark Parse(byte[] stored)
    {
        try
        {
            var position = JsonElement.Parse(stored);
            var version = position.GetProperty("version").GetInt32();
            if (version != Version)
            {
                throw new SinkException(
                    $"The position in Kafka has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
            }

            if (position.TryGetProperty("bookmark", out var bookmark))
                return Bookmark.Parse(bookmark.ToString());

            // A position that the first release stored has no bookmark, only a source, an epoch and an id.
            var source = History.SourceOf(position.GetProperty("source").ToString());
            var epoch = position.GetProperty("epoch").GetInt64();
            var history = new History("", source, epoch, 0);
            return new Bookmark(history, Position.Parse(position.GetProperty("id").ToString()));
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException)
        {
            throw new SinkException(
                "The last record of the position topic is not a position. Set transactionalId to a name whose topic is this sink's alone.",
                e);
        }
    }
}
