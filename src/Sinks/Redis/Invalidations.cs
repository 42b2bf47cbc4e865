using System.Runtime.CompilerServices;
using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Redis;

/// <summary>Works out which of an application's keys a change deletes.</summary>
internal sealed class Invalidations(IList<RedisInvalidation> entries)
{
    private readonly (TableFilter Tables, KeyTemplate[] Keys)[] _entries =
        [.. entries.Select(entry => (new TableFilter(entry.Tables), entry.Keys.Select(key => new KeyTemplate(key)).ToArray()))];

    private readonly ConditionalWeakTable<Table, KeyTemplate[]> _byTable = [];

    /// <summary>Patterns that include every table with keys. One entry's exclusions do not apply to another's, so none is here.</summary>
    public string[] Patterns => [.. entries.SelectMany(entry => entry.Tables).Where(pattern => !pattern.StartsWith('!')).Distinct()];

    /// <summary>The rest of a sentence that begins with the setting's name, or null if nothing is wrong.</summary>
    public static string? ProblemOf(IList<RedisInvalidation> entries)
    {
        if (entries.Count == 0 || entries.Any(entry => entry.Keys.Count == 0 || entry.Tables.All(pattern => pattern.StartsWith('!'))))
            return """must list tables and their keys, as in [{ "tables": ["products"], "keys": ["product:{key}"] }]""";
        var templates = entries.SelectMany(entry => entry.Keys).Select(key => new KeyTemplate(key));
        var wrong = templates.FirstOrDefault(template => template.Problem is not null);
        return wrong is null ? null : $"has the key \"{wrong}\", which {wrong.Problem}";
    }

    public KeyTemplate[] TemplatesOf(Table table) => _byTable.GetValue(table, Find);

    public string? WhyRefused(Table table)
    {
        foreach (var template in TemplatesOf(table))
        {
            if (template.UsesKey && table.KeyColumns.Count == 0)
                return $"Its key \"{template}\" needs a key for each row, and {table} has none. Add a primary key, or name columns.";
            if (template.Columns.Except(table.Columns.Select(column => column.Name)).FirstOrDefault() is { } missing)
                return $"Its key \"{template}\" names the column \"{missing}\", which {table} does not have. Correct the key.";
            if (table.ReplicaIdentity != ReplicaIdentity.Full && OutsideKey(template, table) is { } outsideKey)
                return WhyOldValueIsUnknown(table, outsideKey);
        }

        return null;
    }

    /// <summary>
    /// Adds the keys of the new row and of the old one, since a row may have moved from one key to another. Where a change does not
    /// say which keys it concerns, it adds the pattern of them all.
    /// </summary>
    public void Add(Change change, HashSet<string> keys, HashSet<string> patterns)
    {
        var table = change.Table!;
        foreach (var template in TemplatesOf(table))
        {
            // A delete outside any transaction is from a replay, which has only the key of a row that is gone.
            var lacksColumns = change is { Operation: Operation.Delete, Transaction: null } && OutsideKey(template, table) is not null;
            if (change.Operation == Operation.Truncate || lacksColumns)
            {
                patterns.Add(template.PatternOf(table));
                continue;
            }

            if (change.After is { } after)
                keys.Add(template.Expand(table, name => TextOf(change, name, after, change.Before)));
            if (change.Operation is Operation.Update or Operation.Delete)
                keys.Add(template.Expand(table, name => TextOf(change, name, change.Before, change.OldKey ?? change.Key)));
        }
    }

    private static string? OutsideKey(KeyTemplate template, Table table) =>
        template.Columns.Except(table.KeyColumns.Select(column => column.Name)).FirstOrDefault();

    private static string WhyOldValueIsUnknown(Table table, string column) =>
        $"Its keys need the column \"{column}\" of {table}, whose old value the server does not send. "
        + $"Run ALTER TABLE {SqlName.Quote(table.Schema, table.Name)} REPLICA IDENTITY FULL; and the same for any partitions.";

    /// <summary>A column's text, from the first of two rows that knows it. NULL gives an empty text.</summary>
    private static string TextOf(Change change, string column, Row? first, Row? second)
    {
        foreach (var row in (ReadOnlySpan<Row?>)[first, second])
        {
            if (row?[column] is { Kind: ValueKind.Present or ValueKind.Null } value)
                return value.Kind == ValueKind.Null ? "" : value.ToString();
        }

        throw new SinkException(WhyOldValueIsUnknown(change.Table!, column)) { Position = change.Position };
    }

    private KeyTemplate[] Find(Table table) =>
        [.. _entries.Where(entry => entry.Tables.Matches(table.Schema, table.Name)).SelectMany(entry => entry.Keys)];
}
