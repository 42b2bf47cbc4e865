using System.Globalization;

namespace CdcService.Replication;

/// <summary>How a <see cref="Condition"/> compares a column's value with its operands.</summary>
public enum Comparison
{
    /// <summary>It equals one of them.</summary>
    Eq,

    /// <summary>It equals none of them.</summary>
    Ne,

    /// <summary>It is less than the operand.</summary>
    Lt,

    /// <summary>It is less or equal.</summary>
    Le,

    /// <summary>It is greater.</summary>
    Gt,

    /// <summary>It is greater or equal.</summary>
    Ge,
}

/// <summary>A test of one column. Numbers compare by value, and anything else by its text in the event, character by character.</summary>
public sealed class Condition
{
    /// <summary>Makes a test.</summary>
    /// <param name="column">The column's name in the source.</param>
    /// <param name="comparison">The test.</param>
    /// <param name="operands">One value as text, or several for equality and inequality. Those two also take null for NULL.</param>
    /// <exception cref="CdcException">The operands do not fit the comparison.</exception>
    public Condition(string column, Comparison comparison, params IEnumerable<string?> operands)
    {
        Column = column;
        Comparison = comparison;
        Operands = [.. operands];
        if (Operands.Length == 0 || (comparison > Comparison.Ne && Operands is not [not null]))
            throw new CdcException(CdcErrorKind.Configuration, "A condition must have one value, or for eq and ne a list of them.");
    }

    internal string Column { get; }

    private Comparison Comparison { get; }

    private string?[] Operands { get; }

    /// <summary>Null when the value is not known.</summary>
    internal bool? Test(Row row)
    {
        var value = row[Column];

        // An unchanged value is a large one, and so is not NULL.
        if (value.Kind == ValueKind.Unchanged && Operands is [null])
            return Comparison == Comparison.Ne;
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

    /// <summary>The test with its operands spelt as the column's values are. Null if one cannot be such a value: it would silently match nothing, or under "ne" everything.</summary>
    internal Condition? For(Column column)
    {
        var spelt = Array.ConvertAll(Operands, operand => operand is null ? null : Spell(operand, column));
        return spelt.Count(operand => operand is null) == Operands.Count(operand => operand is null) ? new Condition(column.Name, Comparison, spelt) : null;
    }

    private static string? Spell(string operand, Column column) => column.DataType.Name switch
    {
        _ when IsNumber(column) => double.TryParse(operand, NumberStyles.Float, CultureInfo.InvariantCulture, out _) ? operand : null,
        _ when column.DataType.Labels is { } labels => labels.Contains(operand) ? operand : null,
        "bool" => operand is "true" or "false" ? operand : null,
        "uuid" => Guid.TryParse(operand, out var id) ? $"{id}" : null,
        "date" => Time(operand, "yyyy-MM-dd"),
        "timestamp" => Time(operand, "yyyy-MM-dd'T'HH:mm:ss.FFFFFF"),
        "timestamptz" => Time(operand, "yyyy-MM-dd'T'HH:mm:ss.FFFFFF'+00:00'"),
        _ => operand,
    };

    private static string? Time(string operand, string format) =>
        operand is "infinity" or "-infinity" ? operand
        : operand is [_, _, _, _, '-', ..] && DateTimeOffset.TryParse(operand, CultureInfo.InvariantCulture, DateTimeStyles.AssumeUniversal, out var time) ? time.UtcDateTime.ToString(format, CultureInfo.InvariantCulture)
        : null;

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
