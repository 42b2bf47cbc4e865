using CdcService.Replication.Events;

namespace CdcService.Replication;

/// <summary>A row filter and a column list, which keep data from leaving the server at all. They need PostgreSQL 15.</summary>
/// <param name="tables">Patterns as in <see cref="SourceOptions.Tables"/>.</param>
/// <param name="where">A condition in SQL. Null publishes all rows.</param>
/// <param name="columns">The columns to publish. Null publishes all.</param>
public sealed class PublicationFilter(IReadOnlyList<string> tables, string? where = null, IReadOnlyList<string>? columns = null)
{
    private readonly TableFilter _filter = new(tables);

    internal IReadOnlyList<string> Tables => tables;

    internal string? Where => where;

    internal IReadOnlyList<string>? Columns => columns;

    /// <summary>What follows the table's name in CREATE PUBLICATION. A comment in the condition ends at the line break.</summary>
    internal string Sql => (columns is null ? "" : $" ({Names(columns)})") + (where is null ? "" : $" where ({where}\n)");

    internal bool IsFor(TableName table) => _filter.Names(table.Schema, table.Name);

    internal bool Matches(TableName table) => _filter.Matches(table.Schema, table.Name);

    internal static string Names(IEnumerable<string> names) => string.Join(", ", names.Select(Primitives.Sql.Identifier));
}
