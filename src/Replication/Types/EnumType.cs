using System.Collections.Concurrent;
using System.Text;

namespace CdcService.Replication.Types;

/// <summary>
/// Writes an enum's label, and reports each unknown label once. A label can be added, used and renamed between two readings
/// of the catalog. In that case, only the value itself shows that a sink holds the old name.
/// </summary>
internal sealed class EnumType(string[] labels, Action<string> reportUnknown) : PgType
{
    private readonly ConcurrentDictionary<string, bool>.AlternateLookup<ReadOnlySpan<char>> _seen = LookupOf(labels);

    public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
    {
        // A label has at most 63 bytes in the server's encoding, so it has at most 63 characters and fits this buffer.
        Span<char> buffer = stackalloc char[128];
        if (Encoding.UTF8.TryGetChars(text, buffer, out var length) && !_seen.ContainsKey(buffer[..length]))
        {
            reportUnknown(buffer[..length].ToString());
            _seen.TryAdd(buffer[..length], true);
        }

        json.WriteString(text);
    }

    /// <summary>Makes a set of labels that can be searched by a span, so that checking a value allocates no string.</summary>
    private static ConcurrentDictionary<string, bool>.AlternateLookup<ReadOnlySpan<char>> LookupOf(string[] known)
    {
        var entries = known.Select(label => KeyValuePair.Create(label, true));
        var set = new ConcurrentDictionary<string, bool>(concurrencyLevel: 1, entries, StringComparer.Ordinal);
        return set.GetAlternateLookup<ReadOnlySpan<char>>();
    }
}
