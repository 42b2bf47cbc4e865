using CdcService.Shared;

namespace CdcService.Replication.Primitives;

/// <summary>Quoting for names and texts that cannot be parameters.</summary>
internal static class Sql
{
    public static string Identifier(string name) => SqlName.Quote(name);

    public static string Identifier(string schema, string name) => SqlName.Quote(schema, name);

    /// <summary>Every connection sets <c>standard_conforming_strings</c>, so a backslash needs no escape.</summary>
    public static string Literal(string text) => $"'{text.Replace("'", "''", StringComparison.Ordinal)}'";
}
