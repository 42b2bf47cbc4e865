using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>Adds stored events to a <see cref="SinkContents"/>, for the readers of sinks that keep events.</summary>
internal static class StoredEvents
{
    /// <summary>
    /// Like <see cref="SinkContents.AddEvent"/>, but if the JSON is not an event, the error names the
    /// <paramref name="place"/> where it is stored.
    /// </summary>
    public static void AddStoredEvent(this SinkContents contents, ReadOnlyMemory<byte> json, Func<string> place) =>
        contents.AddStoredEvent(() => json, place, isLogOrdered: true);

    /// <summary>The same for a record that <paramref name="toEvent"/> turns into an event, or into nothing.</summary>
    public static void AddStoredEvent(this SinkContents contents, Func<ReadOnlyMemory<byte>> toEvent, Func<string> place, bool isLogOrdered)
    {
        try
        {
            if (toEvent() is { IsEmpty: false } json)
                contents.AddEvent(json, isLogOrdered);
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"{place()} is not an event, so the sink cannot be read past it. Remove it, and verify again.");
        }
    }
}
