using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Finds the tables that no index could take.</summary>
internal static class TableRefusals
{
    private static readonly string[] Reserved =
    [
        "_id", "_index", "_source", "_routing", "_version", "_seq_no", "_field_names", "_ignored", "_doc_count", "_tier",
        "_data_stream_timestamp", "_nested_path", "_feature",
    ];

    /// <summary>Says why a table cannot be taken, with the fix. Null if it can.</summary>
    public static string? WhyRefused(Table table, string? routing)
    {
        if (table.Columns.FirstOrDefault(column => Reserved.Contains(column.Name)) is { } reserved)
            return NoField(table, reserved.Name, "the server keeps that name for itself");
        if (FindBadPath(table.Columns) is { } name)
            return NoField(table, name, "the server reads it as a path, which has a blank step or leads into another field");
        if (routing is not null && !table.KeyColumns.Any(column => column.Name == routing))
        {
            return $"It routes by \"{routing}\", which is not in the key of {table}, so a delete could not find its document. "
                + "Route by a key column, or add this one to the key.";
        }

        return null;
    }

    private static string NoField(Table table, string column, string reason) =>
        $"The column \"{column}\" of {table} cannot be a field, since {reason}. Rename it with a rule, or leave it out.";

    private static string? FindBadPath(IReadOnlyList<Column> columns)
    {
        foreach (var column in columns)
        {
            var steps = column.Name.Split('.');
            var entersColumn = steps.Length > 1 && columns.Any(other => column.Name.StartsWith($"{other.Name}.", StringComparison.Ordinal));
            if (entersColumn || Array.Exists(steps, string.IsNullOrWhiteSpace))
                return column.Name;
            if (column.DataType.Members is { } members && FindBadPath(members) is { } inner)
                return inner;
        }

        return null;
    }
}
