using System.Runtime.InteropServices;
using CdcService.Replication;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Search;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Turns changes into writes of whole documents. An unchanged value is taken from the document's latest write, or from the index
/// if none is in flight. So any write can be sent again or left out, whatever came before it.
/// </summary>
internal sealed class DocumentBuilder(MeilisearchClient client, TaskWindow window)
{
    // Each of these may bring a large stored document into memory.
    private const int MostMerges = 16;
    private const int MostSteps = 1000;

    private readonly List<Step> _steps = [];
    private int _merges;

    /// <summary>The writes that have been built and not yet taken.</summary>
    public WriteSet Writes { get; private set; } = new();

    /// <summary>Whether it is time to call <see cref="BuildAsync"/>.</summary>
    public bool IsFull => _merges >= MostMerges || _steps.Count >= MostSteps;

    public void Add(Change change, string index, DocumentJson json, bool isOutvoted)
    {
        var fullId = DocumentIds.FullOf(DocumentKey.Require(change));
        var address = new DocumentAddress(index, DocumentIds.Shorten(fullId));
        var oldAddress = change.OldKey is { } oldKey ? address with { Id = DocumentIds.Of(oldKey) } : address;
        _steps.Add(new Step(change, json, fullId, address, oldAddress, isOutvoted));
        if (change.HasUnchanged)
            _merges++;
    }

    /// <summary>Adds the writes of the changes so far to <see cref="Writes"/>.</summary>
    public async Task BuildAsync(CancellationToken cancellationToken)
    {
        var wanted = _steps
            .Where(step => step.Change.HasUnchanged)
            .SelectMany(step => new[] { step.OldAddress, step.Address })
            .Distinct()
            .Where(address => !Writes.Last.ContainsKey(address))
            .ToList();
        var found = await Task.WhenAll(wanted.Select(address => ReadAsync(address, cancellationToken)));
        var earlier = wanted.Zip(found).ToDictionary();
        foreach (var (change, json, fullId, address, oldAddress, isOutvoted) in _steps)
        {
            byte[]? document = null;
            if (change.After is { } after)
            {
                var row = change.HasUnchanged ? Document.Merge(after, DocumentAt(oldAddress), DocumentAt(address)) : JsonText.Of(after);
                document = json.Of(row, fullId);
            }

            if (oldAddress != address)
                Writes.Add(new DocumentWrite(oldAddress, document: null, change) { IsOutvoted = isOutvoted });
            Writes.Add(new DocumentWrite(address, document, change) { IsOutvoted = isOutvoted });
        }

        _steps.Clear();
        _merges = 0;

        byte[]? DocumentAt(DocumentAddress address) => Writes.Last.TryGetValue(address, out var write) ? write.Document : earlier[address];
    }

    /// <summary>Returns the writes of all changes so far, and starts afresh.</summary>
    public async Task<WriteSet> TakeAsync(CancellationToken cancellationToken)
    {
        await BuildAsync(cancellationToken);
        var writes = Writes;
        Writes = new WriteSet();
        return writes;
    }

    private async Task<byte[]?> ReadAsync(DocumentAddress address, CancellationToken cancellationToken)
    {
        if (window.LatestWriteOf(address) is { } write)
            return write.Document;
        using var stored = await client.FindAsync($"indexes/{address.Index}/documents/{address.Id}", cancellationToken);
        return stored is null ? null : JsonMarshal.GetRawUtf8Value(stored.RootElement).ToArray();
    }

    private readonly record struct Step(
        Change Change, DocumentJson Json, string FullId, DocumentAddress Address, DocumentAddress OldAddress, bool IsOutvoted);
}
