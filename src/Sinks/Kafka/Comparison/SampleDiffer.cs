using System.Text;
using System.Text.Json;
using System.Text.RegularExpressions;
using System.Text.Unicode;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>Finds the fields in which two records differ: in the key, the value, their schemas, the headers and the partition.</summary>
internal sealed partial class SampleDiffer(SampleDecoder decoder, bool showsValues)
{
    private const int LongestValue = 80;

    private List<(string Field, string Debezium, string Cdc)> _found = [];
    private Func<string, bool> _isLeftOut = _ => false;
    private HashSet<string> _hstores = [];
    private bool _isBoundary;

    public Pair Compare(Sample ours, Sample theirs)
    {
        _found = [];
        var ourValue = decoder.Decode(ours.Raw.Value, isKey: false);
        _isLeftOut = decoder.Rules.LeftOutOf(ourValue.Payload);
        _hstores = [.. ours.Raw.Table?.Columns.Where(column => column.DataType.Name == "hstore").Select(column => column.Name) ?? []];
        _isBoundary = FieldRules.IsBoundary(ourValue.Payload);
        CompareKeys(ours.Raw, theirs.Raw);
        CompareParts("value", decoder.Decode(theirs.Raw.Value, isKey: false), ourValue);
        CompareHeaders(ours.Raw, theirs.Raw);
        return new Pair(ours, theirs, _found);
    }

    /// <summary>Connect's schemas name a field by "field", and Avro's by "name".</summary>
    private static string NameOf(JsonElement entry) => FieldRules.TextOf(entry, "field") ?? FieldRules.TextOf(entry, "name") ?? "";

    private static string KindOf(JsonElement value) => value.ValueKind switch
    {
        JsonValueKind.Undefined => "nothing",
        JsonValueKind.Null => "null",
        JsonValueKind.True or JsonValueKind.False => "a boolean",
        JsonValueKind.Number => "a number",
        JsonValueKind.String => "a string",
        JsonValueKind.Array => $"a list of {value.GetArrayLength()}",
        _ => "an object",
    };

    private static string Shorten(string text) => text.Length > LongestValue ? $"{text[..LongestValue]}…" : text;

    private static bool AreSameObject(JsonElement theirs, JsonElement ours)
    {
        try
        {
            return JsonElement.DeepEquals(Inner(theirs), Inner(ours));
        }
        catch (JsonException)
        {
            return false;
        }

        static JsonElement Inner(JsonElement value) =>
            value.ValueKind == JsonValueKind.String ? JsonElement.Parse(value.GetString()!) : value;
    }

    /// <summary>
    /// The order of a transaction's tables is that of a hash map in Debezium, which also names a Java object for logical messages.
    /// </summary>
    private static string CountsOf(JsonElement tables) => string.Join(", ", tables.EnumerateArray()
        .Select(table => (Name: FieldRules.TextOf(table, "data_collection") ?? "", Count: FieldRules.MemberOf(table, "event_count")))
        .Select(table => $"{(Messages().IsMatch(table.Name) ? "messages" : table.Name)} {table.Count}")
        .Order(StringComparer.Ordinal));

    private static Dictionary<string, string> HeadersOf(RawRecord record)
    {
        var headers = new Dictionary<string, string>();
        foreach (var (name, bytes) in record.Headers)
        {
            var text = bytes switch
            {
                null => "null",
                _ when Utf8.IsValid(bytes) => $"\"{Encoding.UTF8.GetString(bytes)}\"",
                _ => $"0x{Convert.ToHexString(bytes)}",
            };

            // cdc adds its event's id, which a consumer of Debezium does not look for. An outbox's id is another one.
            if (name is not ("id" or "cdc.id") || !EventId().IsMatch(text))
                headers[name] = headers.TryGetValue(name, out var earlier) ? $"{earlier}, {text}" : text;
        }

        return headers;
    }

    private void CompareKeys(RawRecord ours, RawRecord theirs)
    {
        var ourKey = decoder.Decode(ours.Key, isKey: true);
        var theirKey = decoder.Decode(theirs.Key, isKey: true);

        // The key of a transaction's boundary has a position, which only a converter with fields lets one leave out.
        if (_isBoundary && ourKey.Encoding == "text" && theirKey.Encoding == "text")
            return;
        CompareParts("key", theirKey, ourKey);

        // The bytes choose the partition, and tell compaction which records are of one row.
        if (_found.Count > 0 || _isBoundary)
            return;
        if (!ourKey.Body.Span.SequenceEqual(theirKey.Body.Span))
            Add("key", "these fields", "the same fields in other bytes");
        else if ((ours.Partition >= 0 ? ours.Partition : theirs.PartitionOfKey) is { } partition && partition != theirs.Partition)
            Add("partition", $"{theirs.Partition}", $"{partition}");
    }

    private void CompareParts(string path, Part theirs, Part ours)
    {
        if (theirs.Encoding != ours.Encoding)
            Add(path, theirs.Encoding, ours.Encoding);
        else
            CompareValues($"{path}.schema", theirs.Schema, ours.Schema, isSchema: true);
        var haveData = theirs.Payload.ValueKind != JsonValueKind.Undefined && ours.Payload.ValueKind != JsonValueKind.Undefined;
        if (haveData)
            CompareValues(path, theirs.Payload, ours.Payload, isSchema: false);
    }

    private void CompareHeaders(RawRecord ourRecord, RawRecord theirRecord)
    {
        var ours = HeadersOf(ourRecord);
        var theirs = HeadersOf(theirRecord);
        if (!theirs.ContainsKey("traceparent"))
            ours.Remove("traceparent");
        foreach (var name in theirs.Keys.Union(ours.Keys))
        {
            var theirText = theirs.GetValueOrDefault(name);
            var ourText = ours.GetValueOrDefault(name);
            var path = $"headers.{name}";
            if (theirText == ourText || (theirText is not null && ourText is not null && _isLeftOut(path)))
                continue;
            Add(path, Show(theirText), theirText is null || ourText is null || showsValues ? Show(ourText) : "another value");
        }

        string Show(string? text) => text is null ? "nothing" : showsValues ? Shorten(text) : "a value";
    }

    private void CompareValues(string path, JsonElement theirs, JsonElement ours, bool isSchema)
    {
        var areBothThere = theirs.ValueKind != JsonValueKind.Undefined && ours.ValueKind != JsonValueKind.Undefined;
        if (areBothThere && _isLeftOut(path))
            return;

        // Debezium writes an hstore in the order of a hash map.
        if (areBothThere && !isSchema && _hstores.Contains(path[(path.LastIndexOf('.') + 1)..]) && AreSameObject(theirs, ours))
            return;
        if (theirs.ValueKind != ours.ValueKind)
            AddValues(path, theirs, ours, isSchema);
        else if (theirs.ValueKind == JsonValueKind.Object)
            CompareObjects(path, theirs, ours, isSchema);
        else if (theirs.ValueKind == JsonValueKind.Array)
            CompareLists(path, theirs, ours, isSchema);
        else if (areBothThere && !JsonElement.DeepEquals(theirs, ours))
            AddValues(path, theirs, ours, isSchema);
    }

    private void CompareObjects(string path, JsonElement theirs, JsonElement ours, bool isSchema)
    {
        var theirNames = theirs.EnumerateObject().Select(member => member.Name).ToList();
        var ourNames = ours.EnumerateObject().Select(member => member.Name).ToList();
        if (!isSchema)
            CompareOrder(path, theirNames, ourNames);
        foreach (var name in theirNames.Union(ourNames))
        {
            var place = $"{path}.{name}";
            var isSchemaOfEvent = place == "value.data.schema" && FieldRules.MemberOf(ours, "payload").ValueKind == JsonValueKind.Object;
            CompareValues(place, FieldRules.MemberOf(theirs, name), FieldRules.MemberOf(ours, name), isSchema || isSchemaOfEvent);
        }
    }

    private void CompareLists(string path, JsonElement theirs, JsonElement ours, bool isSchema)
    {
        if (_isBoundary && path == "value.data_collections")
        {
            if (CountsOf(theirs) != CountsOf(ours))
                Add(path, Shorten(CountsOf(theirs)), Shorten(CountsOf(ours)));
        }
        else if (isSchema && ByName(theirs) is { } theirFields && ByName(ours) is { } ourFields)
        {
            CompareOrder(path, [.. theirFields.Keys], [.. ourFields.Keys]);
            foreach (var name in theirFields.Keys.Union(ourFields.Keys))
                CompareValues($"{path}[{name}]", theirFields.GetValueOrDefault(name), ourFields.GetValueOrDefault(name), isSchema);
        }
        else if (theirs.GetArrayLength() != ours.GetArrayLength())
        {
            AddValues(path, theirs, ours, isSchema);
        }
        else
        {
            foreach (var (theirEntry, ourEntry) in theirs.EnumerateArray().Zip(ours.EnumerateArray()))
                CompareValues($"{path}[]", theirEntry, ourEntry, isSchema);
        }

        static OrderedDictionary<string, JsonElement>? ByName(JsonElement list)
        {
            var entries = new OrderedDictionary<string, JsonElement>();
            return list.EnumerateArray().All(entry => NameOf(entry) is [_, ..] name && entries.TryAdd(name, entry)) ? entries : null;
        }
    }

    private void CompareOrder(string path, List<string> theirs, List<string> ours)
    {
        if (!theirs.Intersect(ours).SequenceEqual(ours.Intersect(theirs)))
            Add(path, "these members", "the same in another order");
    }

    private void AddValues(string path, JsonElement theirs, JsonElement ours, bool isSchema)
    {
        if (isSchema || showsValues)
            Add(path, Show(theirs), Show(ours));
        else
            Add(path, KindOf(theirs), KindOf(theirs) == KindOf(ours) ? "another" : KindOf(ours));

        static string Show(JsonElement value) => value.ValueKind == JsonValueKind.Undefined ? "nothing" : Shorten(value.GetRawText());
    }

    private void Add(string field, string debezium, string cdc)
    {
        if (!_found.Exists(found => found.Field == field))
            _found.Add((field, debezium, cdc));
    }

    [GeneratedRegex("""^"[0-9A-F]{16}-[0-9]{10}(-[0-9A-F]{16})?"\z""")]
    private static partial Regex EventId();

    [GeneratedRegex(@"^io\.debezium\.|LOGICAL_DECODING_MESSAGE")]
    private static partial Regex Messages();
}
