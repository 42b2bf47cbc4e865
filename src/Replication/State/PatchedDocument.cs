using System.Collections;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.Json.Serialization.Metadata;
using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>Replaces the value at a path of member names in a JSON document. A null value removes the member.</summary>
internal sealed record PatchEntry(string[] Path, JsonNode? Value);

/// <summary>All that has changed in a document since it was last written whole, in order.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="Generation">The generation of the whole document that it patches. With any other, the patch is ignored.</param>
/// <param name="Entries">The changes.</param>
internal sealed record SavedPatch(int Version, string Generation, PatchEntry[] Entries)
{
    public static string NameFor(string document) => document + "-patch";
}

/// <summary>
/// A document that grows with the number of tables. A save writes only the entries that have changed, to a second
/// document, <c>NAME-patch</c>. Once the patches add up to more bytes than the whole document, the whole is written
/// again. Either write is atomic.
/// </summary>
/// <param name="store">Where the state is kept.</param>
/// <param name="name">The document's name.</param>
/// <param name="type">
/// The document's type. To find what has changed, its members are compared by equality, and dictionaries entry by
/// entry. So nothing in a document may be changed after it was saved.
/// </param>
/// <param name="fromVersion1">Brings a document of the first format up to date.</param>
internal sealed class PatchedDocument<T>(
    StateStore store, string name, JsonTypeInfo<T> type, Action<JsonObject>? fromVersion1 = null)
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
        // The patch is read first. If the whole document is written between the two reads, it includes all of the patch.
        var patch = await store.LoadAsync(PatchName, StateJson.Default.SavedPatch, skipsDamaged);
        var document = await store.LoadAsync(
            name, (bytes, version) => Parse(bytes, version, patch), StateJson.PatchedVersion, skipsDamaged);
        _saved = document;
        return document;
    }

    /// <summary>Saves the document. Only the instance that holds the state may call it.</summary>
    public async Task SaveAsync(T document)
    {
        // If this save fails, it is not known what was written. Forgetting the last document makes the next save a whole one.
        var saved = _saved;
        _saved = null;
        var isPatched = saved is not null
            && _generation is not null
            && _size >= SmallestPatched
            && await TrySavePatchAsync(saved, document);
        if (!isPatched)
            await SaveWholeAsync(document);
        _saved = document;
    }

    private static void Apply(JsonObject root, PatchEntry entry)
    {
        var parent = root;
        foreach (var member in entry.Path[..^1])
        {
            var child = parent[member] ??= new JsonObject();
            parent = child.AsObject();
        }

        if (entry.Value is null)
            parent.Remove(entry.Path[^1]);
        else
            parent[entry.Path[^1]] = entry.Value.DeepClone();
    }

    private T Parse(byte[] bytes, int version, SavedPatch? patch)
    {
        var root = JsonNode.Parse(bytes)!.AsObject();
        _generation = (string?)root["generation"];
        _size = bytes.Length;
        if (version == 1)
            fromVersion1?.Invoke(root);
        var entries = patch is not null && patch.Generation == _generation ? patch.Entries : [];
        foreach (var entry in entries)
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

        var entries = _entries.Values
            .OrderBy(entry => entry.Order)
            .Select(entry => entry.Entry);
        var patch = new SavedPatch(StateJson.Version, _generation!, [.. entries]);
        var bytes = JsonSerializer.SerializeToUtf8Bytes(patch, StateJson.Default.SavedPatch);
        _spent += bytes.Length;
        if (_spent > _size)
            return false;
        await store.SaveAsync(PatchName, bytes);
        return true;
    }

    private async Task SaveWholeAsync(T document)
    {
        var generation = Guid.NewGuid().ToString("N");
        var members = JsonSerializer.SerializeToUtf8Bytes(document, type);

        // The generation is added as a last member, in place of the closing brace.
        var ending = Encoding.UTF8.GetBytes($",\"generation\":\"{generation}\"}}");
        await store.SaveAsync(name, [.. members.AsSpan(..^1), .. ending]);
        if (_entries.Count > 0)
            await store.DeleteAsync(PatchName);
        _entries.Clear();
        _generation = generation;
        _size = members.Length;
        _spent = 0;
    }

    private void Compare(string[] path, object? before, object? after)
    {
        if (Equals(before, after))
            return;
        if ((before, after) is not (IDictionary earlier, IDictionary later))
        {
            var value = after is null ? null : JsonSerializer.SerializeToNode(after, after.GetType(), StateJson.Default);
            Note(new PatchEntry(path, value));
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

    private void Note(PatchEntry entry)
    {
        var key = string.Join('\0', entry.Path);
        _order++;
        _entries[key] = (_order, entry);
    }
}
