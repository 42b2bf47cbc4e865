using System.Collections.Concurrent;
using System.Text;

namespace CdcService.Replication.Types;

/// <summary>
/// Writes an enum's label, and reports each one that it was not told of, once. A label can be added, used and renamed
/// between two looks at the catalog, and then only the value itself shows that a sink has the old name.
/// </summary>
internal sealed class EnumType(string[] labels, Action<string> reportUnknown) : PgType
{
    private readonly ConcurrentDictionary<string, bool>.AlternateLookup<ReadOnlySpan<char>> _seen =
        new ConcurrentDictionary<string, bool>(1, labels.Select(label => KeyValuePair.Create(label, true)), StringComparer.Ordinal).GetAlternateLookup<ReadOnlySpan<char>>();

    public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
    {
        // A label has at most 63 bytes in the server's encoding, and so no more characters.
        Span<char> buffer = stackalloc char[128];
        if (Encoding.UTF8.TryGetChars(text, buffer, out var length) && !_seen.ContainsKey(buffer[..length]))
        {
            reportUnknown(buffer[..length].ToString());
            _seen.TryAdd(buffer[..length], true);
        }

        json.WriteString(text);
    }
}
