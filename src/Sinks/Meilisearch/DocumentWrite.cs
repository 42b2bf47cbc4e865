using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Where a document is.</summary>
internal readonly record struct DocumentAddress(string Index, string Id);

/// <summary>What one document must become.</summary>
/// <param name="address">Its place.</param>
/// <param name="document">The whole document. Null deletes it.</param>
/// <param name="cause">The change that led to it.</param>
internal sealed class DocumentWrite(DocumentAddress address, byte[]? document, Change cause)
{
    public DocumentAddress Address => address;

    public byte[]? Document => document;

    public Change Cause => cause;

    /// <summary>How many bytes it takes in a request, with its separator.</summary>
    public int Size => document?.Length + 1 ?? address.Id.Length + 3;

    /// <summary>Whether its index is being replaced, so that the new index alone decides whether the change can be taken.</summary>
    public bool IsOutvoted { get; init; }

    /// <summary>Whether a task that had it has succeeded.</summary>
    public bool IsStored { get; set; }

    /// <summary>Set once the document is known to be one that the index will never take.</summary>
    public SinkException? Refusal { get; set; }
}
