using System.Runtime.InteropServices;
using System.Text;
using System.Text.Json;
using CdcService.Shared;

namespace CdcService.Replication.ReadBack;

/// <summary>Hashes of a column's name and its JSON text. A value of zero stands for unchanged.</summary>
internal readonly record struct ColumnDigest(int Name, int Value);

/// <summary>
/// Reduces a row's JSON to what is compared. A NULL and a missing column count as the same, since a column that is
/// added without a default sends no events. The hashes have 32 bits and a seed that differs in each process.
/// </summary>
internal static class RowDigest
{
    public static ColumnDigest[] Of(JsonElement row)
    {
        if (row.ValueKind != JsonValueKind.Object)
            return [];
        var columns = new List<ColumnDigest>(row.GetPropertyCount());
        foreach (var column in row.EnumerateObject())
        {
            if (column.Value.ValueKind == JsonValueKind.Null)
                continue;

            // A name with JSON escapes is hashed in its unescaped form.
            var rawName = JsonMarshal.GetRawUtf8PropertyName(column);
            var nameHash = Hash(rawName.Contains((byte)'\\') ? Encoding.UTF8.GetBytes(column.Name) : rawName);

            // The lowest bit is set because zero stands for an unchanged value.
            var valueHash = Hash(JsonMarshal.GetRawUtf8Value(column.Value)) | 1;
            columns.Add(new ColumnDigest(nameHash, valueHash));
        }

        return [.. columns];
    }

    /// <summary>Returns the digests of the columns that an event lists as unchanged.</summary>
    public static ColumnDigest[] Unchanged(JsonElement names) => [.. names.EnumerateArray().Select(UnchangedColumn)];

    /// <summary>Returns the key's values joined by NUL characters or, for a table without a key, a digest of the whole row.</summary>
    public static string KeyOf(Table table, JsonElement row)
    {
        if (table.Key.Length == 0)
            return Convert.ToBase64String(MemoryMarshal.AsBytes(Sorted(Of(row))));
        var values = table.Key.Select(column => row.TryGetProperty(column.Name, out var value) ? JsonValues.TextOf(value) : "");
        return string.Join('\0', values);
    }

    public static bool AreEqual(ColumnDigest[] left, ColumnDigest[] right) =>
        left.AsSpan().SequenceEqual(right) || Sorted(left).SequenceEqual(Sorted(right));

    private static ColumnDigest UnchangedColumn(JsonElement name) => new(Hash(Encoding.UTF8.GetBytes(name.GetString()!)), Value: 0);

    private static ReadOnlySpan<ColumnDigest> Sorted(ColumnDigest[] columns) => columns.OrderBy(column => column.Name).ToArray();

    private static int Hash(ReadOnlySpan<byte> bytes)
    {
        var hash = new HashCode();
        hash.AddBytes(bytes);
        return hash.ToHashCode();
    }
}
