using CdcService.Replication.Primitives;

namespace CdcService.Replication.Events;

/// <summary>A table's name, unquoted.</summary>
internal sealed record TableName(string Schema, string Name)
{
    public string Quoted() => Sql.Identifier(Schema, Name);

    /// <summary>Reads what <see cref="Quoted"/> wrote.</summary>
    public static TableName Parse(string quoted)
    {
        // A quote inside a name is doubled. No name contains a zero byte, so that can stand in for it during the split.
        var parts = quoted[1..^1]
            .Replace("\"\"", "\0", StringComparison.Ordinal)
            .Split("\".\"");
        return new TableName(parts[0].Replace('\0', '"'), parts[1].Replace('\0', '"'));
    }
}
