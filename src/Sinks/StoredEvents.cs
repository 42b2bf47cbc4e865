using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>For the readers of sinks that keep events.</summary>
internal static class StoredEvents
{
    /// <summary>Like <see cref="SinkContents.AddEvent"/>, with an error that says at which <paramref name="place"/> there is something else.</summary>
    public static void AddStoredEvent(this SinkContents contents, ReadOnlyMemory<byte> json, Func<string> place, bool isLogOrdered = true)
    {
        try
        {
            contents.AddEvent(json, isLogOrdered);
        }
        catch (JsonException)
        {
            throw new CdcException(CdcErrorKind.Failure, $"{place()} is not an event, so the sink cannot be read past it. Remove it, and verify again.");
        }
    }
}
