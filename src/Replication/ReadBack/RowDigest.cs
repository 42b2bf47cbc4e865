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
            var name = JsonMarshal.GetRawUtf8PropertyName(column);
            if (column.Value.ValueKind != JsonValueKind.Null)
                columns.Add(new ColumnDigest(Hash(name.Contains((byte)'\\') ? Encoding.UTF8.GetBytes(column.Name) : name), Hash(JsonMarshal.GetRawUtf8Value(column.Value)) | 1));
        }

        return [.. columns];
    }

    public static ColumnDigest[] Unchanged(JsonElement names) => [.. names.EnumerateArray().Select(name => new ColumnDigest(Hash(Encoding.UTF8.GetBytes(name.GetString()!)), 0))];

    /// <summary>The key's values with zeros between or, without a key, a digest of the whole row.</summary>
    public static string KeyOf(Table table, JsonElement row) => table.Key.Length > 0
        ? string.Join('\0', table.Key.Select(column => row.TryGetProperty(column.Name, out var value) ? JsonValues.TextOf(value) : ""))
        : Convert.ToBase64String(MemoryMarshal.AsBytes(Sorted(Of(row))));

    public static bool AreEqual(ColumnDigest[] left, ColumnDigest[] right) => left.AsSpan().SequenceEqual(right) || Sorted(left).SequenceEqual(Sorted(right));

    private static ReadOnlySpan<ColumnDigest> Sorted(ColumnDigest[] columns) => columns.OrderBy(column => column.Name).ToArray();

    private static int Hash(ReadOnlySpan<byte> bytes)
    {
        var hash = new HashCode();
        hash.AddBytes(bytes);
        return hash.ToHashCode();
    }
}
