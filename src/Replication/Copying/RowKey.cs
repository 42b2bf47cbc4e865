using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.Types;

namespace CdcService.Replication.Copying;

/// <summary>
/// Encodes a key, or a whole row, as one string that compares by value. A zero byte separates the values, since
/// PostgreSQL's text never has one. Each value that is present begins with an apostrophe, so NULL differs from empty text.
/// </summary>
internal static class RowKey
{
    public static string Of(Row row)
    {
        var values = row.Select(value => value.Kind == ValueKind.Present ? "'" + Encoding.UTF8.GetString(value.Text) : "");
        return string.Join('\0', values);
    }

    public static string Of(IEnumerable<string> texts) => string.Join('\0', texts.Select(text => "'" + text));

    /// <summary>Adds a delete of the row with this key. The delete has no position yet.</summary>
    public static void AddDelete(ChangeBuffer buffer, Table table, string key)
    {
        var values = key.Split('\0');
        if (values.Length != table.Key.Length)
            return;
        var record = new ChangeRecord(Operation.Delete, table, default) { Before = buffer.Cells.Count, BeforeIsKeyOnly = true };
        foreach (var column in table.AllColumns)
        {
            var index = Array.IndexOf(table.Key, column);
            var cell = index >= 0 ? buffer.Store(Encoding.UTF8.GetBytes(values[index][1..])) : Cell.Absent;
            buffer.Cells.Add(cell);
        }

        buffer.Add(record);
    }

    /// <summary>
    /// Builds a condition that picks the rows with these keys. The literals have no type, so each takes the type of its
    /// column.
    /// </summary>
    public static string Condition(Table table, IEnumerable<string> keys)
    {
        var rows = keys
            .Select(key => key.Split('\0'))
            .Where(values => values.Length == table.Key.Length)
            .Select(values => string.Join(" and ", values.Zip(table.Key, Equality)))
            .ToList();
        return rows.Count == 0 ? "false" : $"({string.Join(" or ", rows)})";

        // The operator is named with its schema, because an extension's operator may be off the search path, and an
        // operator that a user has defined must not be chosen in its place.
        static string Equality(string value, Column column)
        {
            var schema = column.DataType.OperatorSchema ?? "pg_catalog";
            return $"{Sql.Identifier(column.Name)} operator({schema}.=) {Literal(value, column)}";
        }

        static string Literal(string value, Column column)
        {
            if (value.Length == 0)
                return "null";
            var literal = Sql.Literal(value[1..]);

            // Composites are compared as the generic type record, which gives a literal no type to be parsed as. So the
            // literal gets the column's type from a CASE branch that is never taken.
            return column.Type is CompositeType ? $"case when false then {Sql.Identifier(column.Name)} else {literal} end" : literal;
        }
    }
}
