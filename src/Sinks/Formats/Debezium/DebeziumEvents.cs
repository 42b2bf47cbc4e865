using System.Buffers;
using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>
/// Reads Debezium's records back for a comparison. A record becomes a native event whose values are still Debezium's, and the
/// source's rows are written in the same way, so no value is converted back.
/// </summary>
internal sealed class DebeziumEvents(DebeziumSettings settings)
{
    private readonly ConditionalWeakTable<Table, Shape> _shapes = [];

    private bool HasPlainRecords =>
        settings is { Transforms: [], KeyConverter: ConverterKind.Json, ValueConverter: ConverterKind.Json, FieldNames: NameMode.None }
        && settings.KeyDecimals == settings.Decimals;

    /// <summary>Returns a sentence that says why the records of a topic's tables cannot be compared, or null if they can.</summary>
    public string? WhyUnreadable(Table[] tables) => settings.Flatten switch
    {
        _ when !HasPlainRecords => "Its records go through transforms, or are not in Connect's JSON with the columns' own names.",
        _ when tables.Any(table => ShapeOf(table).HasMappedKey) => "A column mapper hides the key in its records' values.",
        null => null,
        _ when tables.Length > 1 => "Its flattened records share a topic with another table's, and do not name their own.",
        { Deletes: FlatDeletes.Drop } => "Its deletes are dropped from the topic.",
        { Rewrites: false } when !ShapeOf(tables[0]).IsKeyedAsTable => "Its deletes have only the record's key, which is not the table's.",
        _ => null,
    };

    public void WriteRow(Table table, Row row, IBufferWriter<byte> output)
    {
        var json = new ConnectJson().Raw("{"u8);
        foreach (var (index, field) in ShapeOf(table).Fields.Index())
        {
            json.Raw(index > 0 ? ","u8 : default).Raw(field.JsonName);
            field.Write(row[field.Column.Name], json);
        }

        output.Write(json.Raw("}"u8).Written);
    }

    /// <summary>Turns a record into a native event. The result is empty for a record that says nothing about a row.</summary>
    /// <param name="tables">The tables of the record's topic.</param>
    /// <param name="id">The header <c>id</c>, which is missing if Debezium itself wrote the record.</param>
    /// <param name="key">The record's key.</param>
    /// <param name="value">The record's value.</param>
    public byte[] ToEvent(Table[] tables, string? id, byte[]? key, byte[]? value)
    {
        using var keyDocument = key is null ? null : JsonValues.Parse(key);
        using var valueDocument = value is null ? null : JsonValues.Parse(value);
        var recordKey = PayloadOf(keyDocument, settings.KeySchemas);
        var payload = PayloadOf(valueDocument, settings.Schemas);
        id ??= default(Position).ToString();
        if (payload is not { } record)
        {
            // A tombstone has only a key. It counts as a delete when that is enough to tell the table and the row.
            return tables is [var only] && recordKey is not null && ShapeOf(only).IsKeyedAsTable
                ? Event(only, id, "delete", recordKey, recordKey, after: null)
                : [];
        }

        if (settings.Flatten is not null)
        {
            var isDeleted = record.TryGetProperty("__deleted", out var deleted) && deleted.ValueEquals("true");
            return isDeleted
                ? Event(tables[0], id, "delete", recordKey, record, after: null)
                : Event(tables[0], id, "update", recordKey, before: null, record);
        }

        // A transaction's boundary or a message may have been routed to the same topic.
        if (!record.TryGetProperty("source", out var source))
            return [];
        var schema = source.GetProperty("schema").GetString();
        var name = source.GetProperty("table").GetString();
        if (Array.Find(tables, table => (table.Schema, table.Name) == (schema, name)) is not { } table)
            return [];
        if (id == default(Position).ToString() && source.GetProperty("lsn") is { ValueKind: JsonValueKind.Number } lsn)
            id = new Position(new Lsn(lsn.GetUInt64()), 1).ToString();
        var operation = record.GetProperty("op").ValueEquals("t") ? "truncate" : "update";
        var before = ObjectOf(record.GetProperty("before"));
        var after = ObjectOf(record.GetProperty("after"));
        return Event(table, id, operation, recordKey, before, after);
    }

    private static JsonElement? ObjectOf(JsonElement value) => value.ValueKind == JsonValueKind.Object ? value : null;

    private static JsonElement? PayloadOf(JsonDocument? document, bool hasSchema)
    {
        if (document is null || ObjectOf(document.RootElement) is not { } root)
            return null;
        return hasSchema ? ObjectOf(root.GetProperty("payload")) : root;
    }

    private static bool IsPlaceholder(JsonElement value, ConnectField field) =>
        value.ValueKind != JsonValueKind.Null
        && JsonMarshal.GetRawUtf8Value(value).SequenceEqual(field.Placeholder);

    private Shape ShapeOf(Table table) => _shapes.GetOrAdd(table, static (table, settings) => new Shape(table, settings), settings);

    private byte[] Event(Table table, string id, string operation, JsonElement? key, JsonElement? before, JsonElement? after)
    {
        var json = new ConnectJson();
        var unchanged = new List<string>();
        json.Raw("{\"id\":"u8).String(id)
            .Raw(",\"op\":"u8).String(operation)
            .Raw(",\"schema\":"u8).String(table.Schema)
            .Raw(",\"table\":"u8).String(table.Name)
            .Raw(",\"key\":"u8).Raw(key is { } present ? JsonMarshal.GetRawUtf8Value(present) : "null"u8);
        json.Raw(",\"before\":"u8);
        WriteRow(table, before, key, json, []);
        json.Raw(",\"after\":"u8);
        WriteRow(table, after, key, json, unchanged);
        var names = string.Join(',', unchanged.Select(ConnectJson.Quote));
        return json.Raw($",\"unchanged\":[{names}]}}").Take();
    }

    /// <summary>
    /// Writes a row without the fields that flattening has added. A column that the row lacks is looked for in the
    /// record's key, because a key column of a type that Debezium does not know is only there.
    /// </summary>
    private void WriteRow(Table table, JsonElement? row, JsonElement? key, ConnectJson json, List<string> unchanged)
    {
        if (row is not { } values || table.Columns.Count == 0)
        {
            json.Raw(row is { } leftover ? JsonMarshal.GetRawUtf8Value(leftover) : "null"u8);
            return;
        }

        var isFirst = true;
        json.Raw("{"u8);
        foreach (var field in ShapeOf(table).Fields)
        {
            if (!values.TryGetProperty(field.Column.Name, out var value) && key?.TryGetProperty(field.Column.Name, out value) != true)
                continue;
            if (IsPlaceholder(value, field))
            {
                unchanged.Add(field.Column.Name);
                continue;
            }

            json.Raw(isFirst ? default : ","u8).Raw(field.JsonName).Raw(JsonMarshal.GetRawUtf8Value(value));
            isFirst = false;
        }

        json.Raw("}"u8);
    }

    private sealed class Shape
    {
        public Shape(Table table, DebeziumSettings settings)
        {
            var described = table.Columns.Count == 0 ? null : new DebeziumTable(table, settings);
            var rowFields = described?.Row.Fields ?? [];
            var keyFields = described?.Key?.Fields ?? [];
            Fields = [.. rowFields.UnionBy(keyFields, field => field.Column)];
            var keyColumns = keyFields.Select(field => field.Column).ToHashSet();
            IsKeyedAsTable = described is null || (table.KeyColumns.Count > 0 && keyColumns.SetEquals(table.KeyColumns));
            HasMappedKey = rowFields.Any(field => field.IsMapped && table.KeyColumns.Contains(field.Column));
        }

        public ConnectField[] Fields { get; }

        public bool HasMappedKey { get; }

        /// <summary>Whether a record's key is the table's key, so that a tombstone identifies the deleted row.</summary>
        public bool IsKeyedAsTable { get; }
    }
}
