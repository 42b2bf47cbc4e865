using CdcService.Replication.Events;

namespace CdcService.Replication.Connections;

/// <summary>A row filter and a column list, which keep data from leaving the server at all. They need PostgreSQL 15.</summary>
internal sealed class PublicationFilter(IReadOnlyList<string> tables, string? where, IReadOnlyList<string>? columns)
{
    private readonly TableFilter _filter = new(tables);

    public IReadOnlyList<string> Tables => tables;

    public string? Where => where;

    public IReadOnlyList<string>? Columns => columns;

    /// <summary>What follows the table's name in CREATE PUBLICATION. A comment in the condition ends at the line break.</summary>
    public string Sql => (columns is null ? "" : $" ({Names(columns)})") + (where is null ? "" : $" where ({where}\n)");

    public bool IsFor(TableName table) => _filter.Names(table.Schema, table.Name);

    public bool Matches(TableName table) => _filter.Matches(table.Schema, table.Name);

    public static string Names(IEnumerable<string> names) => string.Join(", ", names.Select(Primitives.Sql.Identifier));
}
