namespace CdcService.Sinks.Nats;

/// <summary>What a stream ends with.</summary>
/// <param name="End">Its last sequence number.</param>
/// <param name="Progress">Null if the stream has nothing from cdc. Its bookmark is unknown if the stream has lost its end.</param>
/// <param name="Unbookmarked">The sequence numbers, by id, of the messages after the last one that has a bookmark.</param>
internal sealed record StreamTail(ulong End, Progress? Progress, Dictionary<string, ulong> Unbookmarked)
{
    /// <summary>The sequence number of the event that the sink goes on from.</summary>
    public ulong Reached => Math.Min(Progress?.Sequence ?? 0, End);
}
