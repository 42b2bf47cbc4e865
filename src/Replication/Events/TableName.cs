using CdcService.Replication.Primitives;

namespace CdcService.Replication.Events;

/// <summary>A table's name, unquoted.</summary>
internal sealed record TableName(string Schema, string Name)
{
    public string Quoted() => Sql.Identifier(Schema, Name);

    /// <summary>Reads what <see cref="Quoted"/> wrote.</summary>
    public static TableName Parse(string quoted)
    {
        // A quote inside a name is doubled, so the schema ends at the first one that is not.
        var end = 1;
        while (quoted[end] != '"' || quoted[end + 1] == '"')
            end += quoted[end] == '"' ? 2 : 1;
        return new TableName(Unescaped(quoted[1..end]), Unescaped(quoted[(end + 3)..^1]));

        static string Unescaped(string name) => name.Replace("\"\"", "\"", StringComparison.Ordinal);
    }
}
