namespace CdcService.Replication.Events;

/// <summary>The facts about a column that are read from the catalog, because a Relation message does not carry them.</summary>
internal sealed record ColumnMetadata(
    short Number,
    string Name,
    bool IsNotNull,
    string? Default,
    int KeyOrdinal,
    string[]? FormerNames = null,
    bool IsGeneratedKey = false)
{
    /// <summary>
    /// Takes over the former names from an earlier reading of the same column. If the column has been renamed since, the
    /// name that it had then is added to them.
    /// </summary>
    public ColumnMetadata After(ColumnMetadata? earlier)
    {
        if (earlier is null)
            return this;
        if (earlier.Name == Name)
            return this with { FormerNames = earlier.FormerNames };

        var formerNames = earlier.FormerNames ?? [];
        return this with { FormerNames = [.. formerNames.Union([earlier.Name])] };
    }
}
