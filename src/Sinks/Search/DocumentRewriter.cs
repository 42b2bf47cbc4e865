using System.Buffers;
using System.Runtime.InteropServices;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Search;

/// <summary>Copies a row's JSON value by value, so that a sink can replace the values that its server would refuse or change.</summary>
internal abstract class DocumentRewriter(Table table)
{
    /// <summary>Only json, also within a composite, can have a key twice.</summary>
    protected static bool MayRepeatKeys(DataType type) => (type.Element ?? type) is { Name: "json" } or { IsComposite: true };

    /// <summary>Whether a column passes a test of its type. A column with members counts by those, at any depth.</summary>
    protected static bool Has(IReadOnlyList<Column> columns, Func<DataType, bool> test) =>
        columns.Any(column => column.DataType.Members is { } members ? Has(members, test) : test(column.DataType));

    /// <summary>Writes one value. Its type is null if the table has no column of its name.</summary>
    protected abstract void Write(JsonElement value, DataType? type, ArrayBufferWriter<byte> output);

    /// <summary>Whether one of the row's own members is left out of the document.</summary>
    protected virtual bool Omits(JsonProperty member) => false;

    protected byte[] Rewrite(byte[] row)
    {
        using var document = JsonValues.Parse(row);
        var output = new ArrayBufferWriter<byte>(row.Length);
        WriteMembers(document.RootElement, table.Columns, output);
        return output.WrittenSpan.ToArray();
    }

    protected void WriteMembers(JsonElement row, IReadOnlyList<Column> columns, ArrayBufferWriter<byte> output)
    {
        output.Write("{"u8);
        var index = 0;
        foreach (var member in row.EnumerateObject())
        {
            if (columns == table.Columns && Omits(member))
                continue;
            output.Write(index == 0 ? "\""u8 : ",\""u8);
            output.Write(JsonMarshal.GetRawUtf8PropertyName(member));
            output.Write("\":"u8);
            Write(member.Value, ColumnOf(member, columns, index)?.DataType, output);
            index++;
        }

        output.Write("}"u8);
    }

    protected void WriteItems(JsonElement array, DataType type, ArrayBufferWriter<byte> output)
    {
        output.Write("["u8);
        var isFirst = true;
        foreach (var item in array.EnumerateArray())
        {
            if (!isFirst)
                output.Write(","u8);
            isFirst = false;
            Write(item, type, output);
        }

        output.Write("]"u8);
    }

    private static Column? ColumnOf(JsonProperty member, IReadOnlyList<Column> columns, int likeliest)
    {
        for (var i = 0; i < columns.Count; i++)
        {
            var column = columns[(likeliest + i) % columns.Count];
            if (member.NameEquals(column.Name))
                return column;
        }

        return null;
    }
}
