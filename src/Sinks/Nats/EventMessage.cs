namespace CdcService.Sinks.Nats;

/// <summary>One event, as it is published.</summary>
/// <param name="Subject">Its subject.</param>
/// <param name="Id">What the server deduplicates it by.</param>
/// <param name="Bookmark">The bookmark of a stream that ends with it. Null if more events with the same position follow.</param>
/// <param name="Body">The event in the sink's format.</param>
internal readonly record struct EventMessage(string Subject, string Id, string? Bookmark, ReadOnlyMemory<byte> Body)
{
    public const string IdHeader = "Nats-Msg-Id", BookmarkHeader = "Cdc-Bookmark", PreviousHeader = "Cdc-Previous";

    /// <summary>The server's limits count the headers too, and they never take more bytes than this.</summary>
    public const int HeaderBytes = 700;
}
