namespace CdcService.Replication.Events;

/// <summary>What the catalog says of a column, and a Relation message does not.</summary>
internal sealed record ColumnMetadata(short Number, string Name, bool IsNotNull, string? Default, int KeyOrdinal, string[]? FormerNames = null, bool IsGeneratedKey = false)
{
    public ColumnMetadata After(ColumnMetadata? earlier) =>
        earlier is null ? this : this with { FormerNames = earlier.Name == Name ? earlier.FormerNames : [.. (earlier.FormerNames ?? []).Union([earlier.Name])] };
}
