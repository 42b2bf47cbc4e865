using System.Globalization;

namespace CdcService.Replication;

internal enum Comparison
{
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

/// <summary>A test of one column. Numbers compare by value; anything else by its text as the event has it, character by character.</summary>
/// <param name="Column">Its name in the source.</param>
/// <param name="Comparison">The test.</param>
/// <param name="Operands">Any of them may be equal, and none for <see cref="Comparison.Ne"/>. Null is NULL.</param>
internal sealed record Condition(string Column, Comparison Comparison, string?[] Operands)
{
    /// <summary>Null when the value is not known.</summary>
    public bool? Test(Row row)
    {
        var value = row[Column];
        if (value.Kind is ValueKind.Unchanged or ValueKind.Absent)
            return null;
        var text = value.Kind == ValueKind.Null ? null : TextOf(value);
        var orders = Operands.Select(operand => text is null || operand is null ? (text == operand ? 0 : default(int?)) : IsNumber(value.Column) ? CompareNumbers(text, operand) : string.CompareOrdinal(text, operand));
        return Comparison switch
        {
            Comparison.Eq => orders.Contains(0),
            Comparison.Ne => !orders.Contains(0),
            Comparison.Lt => orders.First() < 0,
            Comparison.Le => orders.First() <= 0,
            Comparison.Gt => orders.First() > 0,
            _ => orders.First() >= 0,
        };
    }

    /// <summary>Whether each operand is one that the column could hold. One that is not would silently match nothing, or under "ne" everything.</summary>
    public bool Fits(Column column) => Operands.OfType<string>().All(operand =>
        IsNumber(column) ? double.TryParse(operand, NumberStyles.Float, CultureInfo.InvariantCulture, out _) : column.DataType.Name != "bool" || operand is "true" or "false");

    private static bool IsNumber(Column column) => column.DataType.Name is "int2" or "int4" or "int8" or "numeric" or "float4" or "float8" or "oid";

    private static string TextOf(Value value) => value.Column.DataType.Name switch
    {
        "bool" => value.Get<bool>() ? "true" : "false",
        "timestamp" or "timestamptz" => value.Get<System.Text.Json.JsonElement>().GetString()!,
        _ => value.ToString(),
    };

    // A double has the range, and NaN. A decimal tells apart the long numbers that it takes for equal.
    private static int CompareNumbers(string left, string right) =>
        double.Parse(left, CultureInfo.InvariantCulture).CompareTo(double.Parse(right, CultureInfo.InvariantCulture)) is not 0 and var order ? order
        : decimal.TryParse(left, NumberStyles.Float, CultureInfo.InvariantCulture, out var one) && decimal.TryParse(right, NumberStyles.Float, CultureInfo.InvariantCulture, out var other) ? one.CompareTo(other)
        : 0;
}
