namespace CdcService.Sinks.Meilisearch;

/// <summary>Writes in their order. Only the last of each document is sent, unless that one is refused.</summary>
internal sealed class WriteSet
{
    public List<DocumentWrite> All { get; } = [];

    public Dictionary<DocumentAddress, DocumentWrite> Last { get; } = [];

    public long Bytes { get; private set; }

    public void Add(DocumentWrite write)
    {
        All.Add(write);
        Last[write.Address] = write;
        Bytes += write.Size;
    }
}
