using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Some of a table's columns as a Connect struct: a row, or its key.</summary>
internal sealed class RowFields(string name, ConnectField[] fields, int tableColumns, bool isOptional)
{
    public IReadOnlyList<ConnectField> Fields => fields;

    public ConnectSchema Schema { get; } =
        ConnectSchema.Struct(name, null, [.. fields.Select(field => (field.Name, field.Schema))]) with { Optional = isOptional };

    public ConnectValue ValueOf(Row row) => new(Schema, Write(row, Scratch.Json).Take());

    public bool AreEqualIn(Row first, Row second)
    {
        var json = Scratch.Json;
        var length = Write(first, json).Written.Length;
        var both = Write(second, json).Written;
        return both[..length].SequenceEqual(both[length..]);
    }

    /// <summary>A NULL differs here from the default that it may be written as.</summary>
    public bool IsUnchanged(Row before, Row after) =>
        AreEqualIn(before, after)
        && Array.TrueForAll(fields, field => before[field.Column.Name].Kind == after[field.Column.Name].Kind);

    public ConnectJson Write(Row? row, ConnectJson json)
    {
        if (row is not { } values)
            return json.Null();
        json.Raw("{"u8);
        for (var i = 0; i < fields.Length; i++)
        {
            json.Raw(i > 0 ? ","u8 : default).Raw(fields[i].JsonName);
            Write(fields[i], values, json);
        }

        return json.Raw("}"u8);
    }

    public AvroWriter Write(Row? row, AvroWriter avro)
    {
        if (row is not { } values)
            return avro.For(Schema).Null();
        avro.For(Schema).Present();
        foreach (var field in fields)
            Write(field, values, avro.For(field.Schema));
        return avro;
    }

    private void Write(ConnectField field, Row row, ValueOutput output)
    {
        try
        {
            field.Write(row.Count == tableColumns ? row[field.Index] : row[field.Column.Name], output);
        }
        catch (Exception e) when (UnencodableException.IsOfValue(e))
        {
            throw new UnencodableException($"The column \"{field.Column}\" is the cause. {UnencodableException.CauseOf(e)}", e);
        }
    }
}
