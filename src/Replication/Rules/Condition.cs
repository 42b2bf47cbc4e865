using System.Globalization;

namespace CdcService.Replication;

/// <summary>How a <see cref="Condition"/> compares a column's value with its operands.</summary>
public enum Comparison
{
    /// <summary>The value equals one of the operands.</summary>
    Eq,

    /// <summary>The value equals none of the operands.</summary>
    Ne,

    /// <summary>The value is less than the operand.</summary>
    Lt,

    /// <summary>The value is less than or equal to the operand.</summary>
    Le,

    /// <summary>The value is greater than the operand.</summary>
    Gt,

    /// <summary>The value is greater than or equal to the operand.</summary>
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

    /// <summary>Whether a row meets the condition. Null when that depends on a value that is unchanged or absent.</summary>
    internal bool? Test(Row row)
    {
        var value = row[Column];

        // Only large (TOASTed) values are left out as unchanged, so such a value is known not to be NULL.
        if (value.Kind == ValueKind.Unchanged && Operands is [null])
            return Comparison == Comparison.Ne;
        if (value.Kind is ValueKind.Unchanged or ValueKind.Absent)
            return null;

        var text = value.Kind == ValueKind.Null ? null : TextOf(value);
        var orders = Operands.Select(operand => Compare(text, operand, value.Column));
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

    /// <summary>
    /// Fits the condition to a column, by spelling its operands the way that the column's values are spelt. Returns null if
    /// an operand cannot be a value of the column, because it would silently match nothing, or everything under "ne".
    /// </summary>
    internal Condition? For(Column column)
    {
        var spelt = Array.ConvertAll(Operands, operand => operand is null ? null : Spell(operand, column));
        var allFit = spelt.Count(operand => operand is null) == Operands.Count(operand => operand is null);
        return allFit ? new Condition(column.Name, Comparison, spelt) : null;
    }

    /// <summary>Spells an operand as an event would. Returns null if it cannot be a value of the column.</summary>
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

    private static string? Time(string operand, string format)
    {
        if (operand is "infinity" or "-infinity")
            return operand;

        var startsWithYear = operand is [_, _, _, _, '-', ..];
        if (!startsWithYear)
            return null;
        if (!DateTimeOffset.TryParse(operand, CultureInfo.InvariantCulture, DateTimeStyles.AssumeUniversal, out var time))
            return null;
        return time.UtcDateTime.ToString(format, CultureInfo.InvariantCulture);
    }

    private static bool IsNumber(Column column) =>
        column.DataType.Name is "int2" or "int4" or "int8" or "numeric" or "float4" or "float8" or "oid";

    private static string TextOf(Value value) => value.Column.DataType.Name switch
    {
        "bool" => value.Get<bool>() ? "true" : "false",
        "timestamp" or "timestamptz" => value.Get<System.Text.Json.JsonElement>().GetString()!,
        _ => value.ToString(),
    };

    /// <summary>
    /// Orders a value against an operand. NULL equals NULL, but has no order against anything else, so the result is null
    /// when only one of them is NULL.
    /// </summary>
    private static int? Compare(string? text, string? operand, Column column)
    {
        if (text is null || operand is null)
            return text == operand ? 0 : null;
        return IsNumber(column) ? CompareNumbers(text, operand) : string.CompareOrdinal(text, operand);
    }

    private static int CompareNumbers(string left, string right)
    {
        // Doubles are compared first, because they have the wider range and can hold NaN.
        var leftDouble = double.Parse(left, CultureInfo.InvariantCulture);
        var rightDouble = double.Parse(right, CultureInfo.InvariantCulture);
        var order = leftDouble.CompareTo(rightDouble);
        if (order != 0)
            return order;

        // Two long numbers can round to the same double. Decimals have more digits, and tell them apart.
        if (decimal.TryParse(left, NumberStyles.Float, CultureInfo.InvariantCulture, out var leftDecimal)
            && decimal.TryParse(right, NumberStyles.Float, CultureInfo.InvariantCulture, out var rightDecimal))
        {
            return leftDecimal.CompareTo(rightDecimal);
        }

        return 0;
    }
}
