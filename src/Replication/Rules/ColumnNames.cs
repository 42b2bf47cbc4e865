namespace CdcService.Replication.Rules;

/// <summary>Finds the columns that a rule's names mean in one shape of a table, which may be older than the rule.</summary>
internal sealed class ColumnNames(Table table)
{
    /// <summary>The column that has the name, or that was given it later.</summary>
    public Column? Find(string name) => table.Find(name) ?? Array.Find(table.AllColumns, column => column.Metadata?.Name == name);

    /// <summary>Whether the column was added later. That is known only if none of this shape's columns could be it under another name.</summary>
    public bool CameLater(string name) => Array.Exists(table.PresentColumns, column => column.Name == name) && Array.TrueForAll(table.AllColumns, column => column.Metadata is not null);

    /// <summary>What hides a column goes by all its names, so that its data stays hidden when another column takes the name.</summary>
    public static IEnumerable<string> Of(Column column) => [.. column.Metadata?.FormerNames ?? [], column.Metadata?.Name ?? column.Name, column.Name];
}
