using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>
/// A field of the envelope that a flattened record keeps, such as <c>op</c>, <c>source.ts_ms</c> or
/// <c>table:origin_table</c>.
/// </summary>
/// <param name="Block">The block of the envelope that holds the field, or null for the envelope itself.</param>
/// <param name="Field">The field's name in that block.</param>
/// <param name="Name">The field's name in the flattened record.</param>
/// <param name="Schema">The field's type.</param>
internal sealed record AddedField(string? Block, string Field, string Name, ConnectSchema Schema)
{
    /// <summary>Returns null when the envelope has no such field.</summary>
    public static AddedField? Parse(string text, string prefix)
    {
        var parts = text.Split(':', 2, StringSplitOptions.TrimEntries);
        var (block, field) = parts[0].Split('.', 2) switch
        {
            [var first, var second] => (first, second),
            ["id" or "total_order" or "data_collection_order"] => ("transaction", parts[0]),
            ["op" or "ts_ms" or "ts_us" or "ts_ns"] => (null, parts[0]),
            _ => ("source", parts[0]),
        };
        var fields = block switch
        {
            null => DebeziumSchemas.Tail,
            "source" => DebeziumSchemas.Source.Fields!,
            "transaction" => DebeziumSchemas.Transaction.Fields!,
            _ => [],
        };
        if (Array.Find(fields, known => known.Name == field).Schema is not { } schema)
            return null;
        var name = parts.Length > 1 ? parts[1] : parts[0].Replace('.', '_');
        return new AddedField(block, field, prefix + name, schema with { Optional = true, Default = null });
    }

    public ConnectValue In(ConnectValue envelope)
    {
        var block = Block is null ? envelope : envelope.Member(Block);
        return block.IsNull ? ConnectValue.Null(Schema) : block.Member(Field).As(Schema);
    }
}
