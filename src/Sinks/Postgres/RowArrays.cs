using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>Passes many rows to one statement, as an array for each column. The statement reads them as the table <c>s</c>.</summary>
internal sealed class RowArrays
{
    private readonly List<object> _arrays = [];

    public object[] Arguments => [.. _arrays];

    /// <summary>The item for a FROM list. Read it once all arrays are added.</summary>
    public string From
    {
        get
        {
            var numbers = Enumerable.Range(1, _arrays.Count).ToList();
            var functions = string.Join(", ", numbers.Select(number => $"pg_catalog.unnest(${number})"));
            var names = string.Join(", ", numbers.Select(number => $"c{number}"));
            return $"rows from ({functions}) s ({names})";
        }
    }

    /// <summary>Returns the expression for an element.</summary>
    public string Add(Array array)
    {
        _arrays.Add(array);
        return $"s.c{_arrays.Count}";
    }

    /// <summary>
    /// Adds a column's values, and returns the expression for one. It has the type without its length, since a cast would cut a
    /// value that is too long, whereas storing it fails.
    /// </summary>
    public string Add<T>(TargetColumn column, List<T> rows, Func<T, Value> valueOf)
    {
        var texts = new byte[]?[rows.Count];
        for (var i = 0; i < texts.Length; i++)
        {
            var value = valueOf(rows[i]);
            texts[i] = value.Kind == ValueKind.Present ? value.Text.ToArray() : null;
        }

        return $"{Add(texts)}::{column.BaseType}";
    }
}
