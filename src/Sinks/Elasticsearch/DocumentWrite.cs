using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Where a document is.</summary>
internal readonly record struct DocumentAddress(string Index, string Id, string? Routing);

/// <summary>What one document must become.</summary>
/// <param name="Target">Its index.</param>
/// <param name="Address">Its place there.</param>
/// <param name="Source">Null deletes it.</param>
/// <param name="Cause">The last change that led to it.</param>
internal sealed record DocumentWrite(IndexTarget Target, DocumentAddress Address, byte[]? Source, Change Cause)
{
    /// <summary>The write of the same batch that this one replaces. It is sent only if this one is refused.</summary>
    public DocumentWrite? Earlier { get; init; }

    /// <summary>The version that someone else gave the document, which this write has to exceed.</summary>
    public long ForeignVersion { get; init; }
}

/// <summary>A change whose document the index will never take.</summary>
internal sealed record Refusal(Change Change, string Index, SinkException Error);
