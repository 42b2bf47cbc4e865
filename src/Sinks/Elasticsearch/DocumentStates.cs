using System.Runtime.InteropServices;
using CdcService.Replication;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Search;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Works out the last state of each document that some changes touch, so that only that is written.</summary>
internal sealed class DocumentStates(SearchClient client)
{
    private readonly List<Step> _steps = [];

    /// <summary>How many of the changes need a stored document, for their unchanged values.</summary>
    public int Merges { get; private set; }

    public void Add(IndexTarget target, Change change)
    {
        var address = target.AddressOf(DocumentKey.Require(change));
        var oldAddress = change.OldKey is { } oldKey ? target.AddressOf(oldKey) : address;
        _steps.Add(new Step(target, address, oldAddress, change));
        if (change.HasUnchanged)
            Merges++;
    }

    /// <summary>Returns one write for each document, and starts afresh. If there are merges, all earlier writes must be done.</summary>
    public async Task<Dictionary<DocumentAddress, DocumentWrite>> TakeAsync(CancellationToken cancellationToken)
    {
        // The update API would merge a JSON column's old and new members, so unchanged values are merged here.
        var stored = await ReadStoredAsync(cancellationToken);
        var writes = new Dictionary<DocumentAddress, DocumentWrite>(_steps.Count);
        foreach (var (target, address, oldAddress, change) in _steps)
        {
            byte[]? source = null;
            if (change.After is { } after)
            {
                var row = change.HasUnchanged ? Document.Merge(after, SourceAt(oldAddress), SourceAt(address)) : JsonText.Of(after);
                source = target.Json.Of(row);
            }

            if (oldAddress != address)
                Put(new DocumentWrite(target, oldAddress, null, change));
            Put(new DocumentWrite(target, address, source, change));
        }

        _steps.Clear();
        Merges = 0;
        return writes;

        byte[]? SourceAt(DocumentAddress address) =>
            writes.TryGetValue(address, out var write) ? write.Source : stored.GetValueOrDefault(address);

        void Put(DocumentWrite write) =>
            writes[write.Address] = writes.TryGetValue(write.Address, out var earlier) ? write with { Earlier = earlier } : write;
    }

    private async Task<Dictionary<DocumentAddress, byte[]>> ReadStoredAsync(CancellationToken cancellationToken)
    {
        var stored = new Dictionary<DocumentAddress, byte[]>();
        if (Merges == 0)
            return stored;
        var wanted = _steps
            .Where(step => step.Change.HasUnchanged)
            .SelectMany(step => new[] { step.OldAddress, step.Address })
            .Distinct()
            .ToList();
        var request = $"{{\"docs\":[{string.Join(',', wanted.Select(Reference))}]}}";
        using var answer = await client.SendAsync(HttpMethod.Post, "_mget", request, cancellationToken);
        var results = answer.RootElement.GetProperty("docs").EnumerateArray();
        foreach (var (address, found) in wanted.Zip(results))
        {
            if (found.TryGetProperty("error", out var error))
                throw new HttpRequestException($"a document of {address.Index} cannot be read: {SearchClient.Describe(error).Reason}");
            if (!found.TryGetProperty("_source", out var source))
                continue;

            // Someone else may have written it with line breaks, which the bulk format does not allow.
            var json = JsonMarshal.GetRawUtf8Value(source).ToArray();
            json.AsSpan().Replace((byte)'\n', (byte)' ');
            stored[address] = json;
        }

        return stored;
    }

    private static string Reference(DocumentAddress address)
    {
        var routing = address.Routing is null ? "" : $",\"routing\":{JsonText.Quote(address.Routing)}";
        return $"{{\"_index\":\"{address.Index}\",\"_id\":{JsonText.Quote(address.Id)}{routing}}}";
    }

    private readonly record struct Step(IndexTarget Target, DocumentAddress Address, DocumentAddress OldAddress, Change Change);
}
