using System.Buffers;
using System.Runtime.InteropServices;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Redis;

/// <summary>What one batch does to a cache. A key that several of its changes touch is written once.</summary>
/// <param name="keys">Names the rows.</param>
/// <param name="stored">The rows that the cache has now, for the changes with unchanged values.</param>
/// <param name="bigNumbersAsStrings">Whether bigint and numeric values are quoted.</param>
internal sealed class CacheEdits(CacheKeys keys, Dictionary<string, ReadOnlyMemory<byte>> stored, bool bigNumbersAsStrings)
{
    private readonly ArrayBufferWriter<byte> _json = new();

    /// <summary>The <see cref="CacheKeys.StartOf"/> of the tables that are emptied before the rows are written.</summary>
    public HashSet<string> Truncated { get; } = [];

    /// <summary>The last value of each key. An empty one deletes the key.</summary>
    public Dictionary<string, ReadOnlyMemory<byte>> Rows { get; } = [];

    /// <summary>The key under which the cache has the values that a change leaves unchanged.</summary>
    public static string EarlierKeyOf(Change change, CacheKeys keys) => keys.Of(change.Table!, (change.OldKey ?? change.Key)!.Value);

    /// <summary>Applies a change of a table. A row of more than <paramref name="largest"/> bytes is deleted instead.</summary>
    /// <returns>The bytes of the new row.</returns>
    public int Apply(Change change, long largest)
    {
        var table = change.Table!;
        if (change.Operation == Operation.Truncate)
        {
            Truncate(keys.StartOf(table));
            return 0;
        }

        var key = change.Key ?? throw new SinkException(
            $"{table} has no key, so its rows cannot be cached. Add a primary key, or list the sink's tables without it.")
        { Position = change.Position };
        var row = RowAfter(change);
        if (change.OldKey is { } oldKey)
            Rows[keys.Of(table, oldKey)] = default;
        Rows[keys.Of(table, key)] = row.Length <= largest ? row : default;
        return row.Length;
    }

    private void Truncate(string start)
    {
        Truncated.Add(start);
        RemoveFrom(Rows);
        RemoveFrom(stored);

        void RemoveFrom(Dictionary<string, ReadOnlyMemory<byte>> rows)
        {
            foreach (var key in rows.Keys.Where(key => key.StartsWith(start, StringComparison.Ordinal)))
                rows.Remove(key);
        }
    }

    private ReadOnlyMemory<byte> RowAfter(Change change)
    {
        if (change.After is not { } after)
            return default;
        _json.ResetWrittenCount();
        after.WriteJson(_json, bigNumbersAsStrings);
        if (!change.HasUnchanged)
            return _json.WrittenSpan.ToArray();

        // If the unchanged values are not to be had, the key is deleted. A reader then misses, and never sees part of a row.
        var earlierKey = EarlierKeyOf(change, keys);
        var earlier = Rows.TryGetValue(earlierKey, out var written) ? written : stored.GetValueOrDefault(earlierKey);
        using var document = CachedRow.Parse(earlier);
        return document is null ? default : Completed(after, document.RootElement);
    }

    /// <summary>Adds the unchanged values to the JSON that has the others. Their text is copied, so no number is rounded.</summary>
    private ReadOnlyMemory<byte> Completed(Row after, JsonElement earlier)
    {
        var row = new ArrayBufferWriter<byte>();
        row.Write(_json.WrittenSpan[..^1]);
        foreach (var value in after.Where(value => value.Kind == ValueKind.Unchanged))
        {
            if (!earlier.TryGetProperty(value.Column.Name, out var kept))
                return default;
            row.Write(row.WrittenCount > 1 ? ",\""u8 : "\""u8);
            row.Write(JsonEncodedText.Encode(value.Column.Name).EncodedUtf8Bytes);
            row.Write("\":"u8);
            row.Write(JsonMarshal.GetRawUtf8Value(kept));
        }

        row.Write("}"u8);
        return row.WrittenMemory;
    }
}
