using System.Buffers;
using System.Text;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Redis;

/// <summary>
/// The keys of a cache: <c>PREFIXschema.table:value:value</c>, with a value for each column of the row's key. Each value is in its
/// JSON form without quotes, which is the form that a comparison with the source needs.
/// </summary>
internal sealed class CacheKeys(string prefix)
{
    private readonly ArrayBufferWriter<byte> _json = new();
    private readonly StringBuilder _key = new();
    private Table? _lastTable;
    private string _lastStart = "";

    /// <summary>What the keys of a table's rows begin with.</summary>
    public string StartOf(Table table)
    {
        if (table != _lastTable)
            _lastStart = $"{prefix}{KeyText.OfName(table.Schema)}.{KeyText.OfName(table.Name)}:";
        _lastTable = table;
        return _lastStart;
    }

    /// <summary>A pattern for SCAN that matches at least the keys with these starts.</summary>
    public string PatternOf(IReadOnlyCollection<string> starts) => KeyText.Literally(starts.Count == 1 ? starts.First() : prefix) + "*";

    public string Of(Table table, Row key)
    {
        _key.Clear().Append(StartOf(table));
        for (var i = 0; i < key.Count; i++)
            _key.Append(i > 0 ? ":" : "").Append(KeyText.OfValue(TextOf(key[i])));
        return _key.ToString();
    }

    /// <summary>The <see cref="StartOf"/> in a key that has the prefix. It is empty if the key is no row's.</summary>
    public string StartIn(string key) => key[..(key.IndexOf(':', prefix.Length) + 1)];

    public string[] ValuesIn(string key) => Array.ConvertAll(key[StartIn(key).Length..].Split(':'), KeyText.ValueIn);

    private string TextOf(Value value)
    {
        _json.ResetWrittenCount();
        value.WriteJson(_json);
        if (_json.WrittenSpan is not [(byte)'"', ..])
            return Encoding.UTF8.GetString(_json.WrittenSpan);
        var reader = new Utf8JsonReader(_json.WrittenSpan);
        reader.Read();
        return reader.GetString()!;
    }
}
