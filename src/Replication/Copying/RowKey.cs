using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.Types;

namespace CdcService.Replication.Copying;

/// <summary>A key, or a whole row, as one string that compares by value. PostgreSQL's text has no zero byte, so that separates.</summary>
internal static class RowKey
{
    public static string Of(Row row) => string.Join('\0', row.Select(value => value.Kind == ValueKind.Present ? "'" + Encoding.UTF8.GetString(value.Text) : ""));

    public static string Of(IEnumerable<string> texts) => string.Join('\0', texts.Select(text => "'" + text));

    /// <summary>Adds a delete of the key that has no position yet.</summary>
    public static void AddDelete(ChangeBuffer buffer, Table table, string key)
    {
        var values = key.Split('\0');
        if (values.Length != table.Key.Length)
            return;
        var record = new ChangeRecord(Operation.Delete, table, default) { Before = buffer.Cells.Count, BeforeIsKeyOnly = true };
        foreach (var column in table.AllColumns)
            buffer.Cells.Add(Array.IndexOf(table.Key, column) is >= 0 and var index ? buffer.Store(Encoding.UTF8.GetBytes(values[index][1..])) : Cell.Absent);
        buffer.Add(record);
    }

    /// <summary>A condition that picks the rows with these keys. The literals have no type, so they take their columns'.</summary>
    public static string Condition(Table table, IEnumerable<string> keys)
    {
        var rows = keys.Select(key => key.Split('\0')).Where(values => values.Length == table.Key.Length)
            .Select(values => string.Join(" and ", values.Zip(table.Key, Equality))).ToList();
        return rows.Count == 0 ? "false" : $"({string.Join(" or ", rows)})";

        // The operator is named in full: an extension's may be off the search path, and a user's must not stand in for it.
        static string Equality(string value, Column column) => $"{Sql.Identifier(column.Name)} operator({column.DataType.OperatorSchema ?? "pg_catalog"}.=) {Literal(value, column)}";

        // A composite compares as any record, which gives a literal no type. A branch that is never taken does.
        static string Literal(string value, Column column) => value.Length == 0 ? "null"
            : column.Type is CompositeType ? $"case when false then {Sql.Identifier(column.Name)} else {Sql.Literal(value[1..])} end" : Sql.Literal(value[1..]);
    }
}
