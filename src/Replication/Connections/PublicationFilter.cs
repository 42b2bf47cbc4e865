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

    /// <summary>
    /// The text that follows the table's name in CREATE PUBLICATION. The line break after the condition ends any <c>--</c> comment in
    /// it, which would otherwise hide the closing parenthesis.
    /// </summary>
    internal string Sql
    {
        get
        {
            var columnList = columns is null ? "" : $" ({Names(columns)})";
            var rowFilter = where is null ? "" : $" where ({where}\n)";
            return columnList + rowFilter;
        }
    }

    /// <summary>Whether the filter lists the table by its name, and does not only match it with a wildcard.</summary>
    internal bool IsFor(TableName table) => _filter.Names(table.Schema, table.Name);

    internal bool Matches(TableName table) => _filter.Matches(table.Schema, table.Name);

    internal static string Names(IEnumerable<string> names) => string.Join(", ", names.Select(Primitives.Sql.Identifier));
}
