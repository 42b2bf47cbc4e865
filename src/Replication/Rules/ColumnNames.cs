namespace CdcService.Replication.Rules;

/// <summary>
/// Finds the columns that a rule names in one shape of a table. The shape may be older than the rule, so a column may have
/// another name in it, or may not exist yet.
/// </summary>
internal sealed class ColumnNames(Table table)
{
    /// <summary>Finds the column that has the name in this shape or, failing that, the one that was renamed to it later.</summary>
    public Column? Find(string name) => table.Find(name) ?? Array.Find(table.AllColumns, column => column.Metadata?.Name == name);

    /// <summary>
    /// Whether a column that this shape lacks was added to the table later. That is certain only if the catalog knows every
    /// column of this shape, since an unknown one could be the same column under another name.
    /// </summary>
    public bool CameLater(string name) =>
        Array.Exists(table.PresentColumns, column => column.Name == name)
        && Array.TrueForAll(table.AllColumns, column => column.Metadata is not null);

    /// <summary>
    /// Lists every name that a column is known to have had. Masks and exclusions apply under all of them, so that a renamed
    /// column stays hidden when another column takes its old name.
    /// </summary>
    public static IEnumerable<string> Of(Column column) =>
        [.. column.Metadata?.FormerNames ?? [], column.Metadata?.Name ?? column.Name, column.Name];
}
