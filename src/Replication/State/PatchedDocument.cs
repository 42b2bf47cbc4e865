using System.Collections;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.Json.Serialization.Metadata;
using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>A value that replaces the one at a path of members. Null removes it.</summary>
internal sealed record PatchEntry(string[] Path, JsonNode? Value);

/// <summary>All that has changed in a document since it was last written whole, in order.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="Generation">That of the whole document. A patch of any other is void.</param>
/// <param name="Entries">The changes.</param>
internal sealed record SavedPatch(int Version, string Generation, PatchEntry[] Entries)
{
    public static string NameFor(string document) => document + "-patch";
}

/// <summary>
/// A document that grows with the number of tables. A save writes a second document, <c>NAME-patch</c>, with the entries
/// that have changed. Once patches have cost as much as the whole, the whole is written again. Either write is atomic.
/// </summary>
/// <param name="store">The state.</param>
/// <param name="name">The document's name.</param>
/// <param name="type">Its members are compared by equality, and dictionaries entry by entry. Nothing in a saved one may be changed later.</param>
/// <param name="fromVersion1">Brings a document of the first format up to date.</param>
internal sealed class PatchedDocument<T>(StateStore store, string name, JsonTypeInfo<T> type, Action<JsonObject>? fromVersion1 = null)
    where T : class
{
    private const int SmallestPatched = 32 * 1024;

    private readonly Dictionary<string, (long Order, PatchEntry Entry)> _entries = [];
    private string? _generation;
    private T? _saved;
    private long _size;
    private long _spent;
    private long _order;

    private string PatchName => SavedPatch.NameFor(name);

    public async Task<T?> LoadAsync(bool skipsDamaged = false)
    {
        // The patch is read first. If the whole is written meanwhile, that has all of it.
        var patch = await store.LoadAsync(PatchName, StateJson.Default.SavedPatch, skipsDamaged);
        return _saved = await store.LoadAsync(name, (bytes, version) => Parse(bytes, version, patch), StateJson.PatchedVersion, skipsDamaged);
    }

    /// <summary>Only for the instance that holds the state.</summary>
    public async Task SaveAsync(T document)
    {
        // After a failure it is not known what was written.
        var saved = _saved;
        _saved = null;
        if (saved is null || _generation is null || _size < SmallestPatched || !await TrySavePatchAsync(saved, document))
            await SaveWholeAsync(document);
        _saved = document;
    }

    private static void Apply(JsonObject root, PatchEntry entry)
    {
        var parent = root;
        foreach (var member in entry.Path[..^1])
            parent = (parent[member] ??= new JsonObject()).AsObject();
        if (entry.Value is null)
            parent.Remove(entry.Path[^1]);
        else
            parent[entry.Path[^1]] = entry.Value.DeepClone();
    }

    private T Parse(byte[] bytes, int version, SavedPatch? patch)
    {
        var root = JsonNode.Parse(bytes)!.AsObject();
        (_generation, _size) = ((string?)root["generation"], bytes.Length);
        if (version == 1)
            fromVersion1?.Invoke(root);
        foreach (var entry in patch is not null && patch.Generation == _generation ? patch.Entries : [])
        {
            Apply(root, entry);
            Note(entry);
        }

        return root.Deserialize(type)!;
    }

    private async Task<bool> TrySavePatchAsync(T saved, T document)
    {
        var before = _order;
        foreach (var member in type.Properties)
            Compare([member.Name], member.Get!(saved), member.Get(document));
        if (_order == before)
            return true;
        var patch = new SavedPatch(StateJson.Version, _generation!, [.. _entries.Values.OrderBy(entry => entry.Order).Select(entry => entry.Entry)]);
        var bytes = JsonSerializer.SerializeToUtf8Bytes(patch, StateJson.Default.SavedPatch);
        if ((_spent += bytes.Length) > _size)
            return false;
        await store.SaveAsync(PatchName, bytes);
        return true;
    }

    private async Task SaveWholeAsync(T document)
    {
        var generation = Guid.NewGuid().ToString("N");
        var members = JsonSerializer.SerializeToUtf8Bytes(document, type);
        await store.SaveAsync(name, [.. members.AsSpan(..^1), .. Encoding.UTF8.GetBytes($",\"generation\":\"{generation}\"}}")]);
        if (_entries.Count > 0)
            await store.DeleteAsync(PatchName);
        _entries.Clear();
        (_generation, _size, _spent) = (generation, members.Length, 0);
    }

    private void Compare(string[] path, object? before, object? after)
    {
        if (Equals(before, after))
            return;
        if ((before, after) is not (IDictionary earlier, IDictionary later))
        {
            Note(new PatchEntry(path, after is null ? null : JsonSerializer.SerializeToNode(after, after.GetType(), StateJson.Default)));
            return;
        }

        foreach (DictionaryEntry entry in later)
        {
            if (!Equals(earlier[entry.Key], entry.Value))
                Compare([.. path, $"{entry.Key}"], earlier[entry.Key], entry.Value);
        }

        foreach (var key in earlier.Keys)
        {
            if (!later.Contains(key))
                Note(new PatchEntry([.. path, $"{key}"], null));
        }
    }

    private void Note(PatchEntry entry) => _entries[string.Join('\0', entry.Path)] = (++_order, entry);
}
