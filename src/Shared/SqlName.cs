namespace CdcService.Shared;

/// <summary>Quotes PostgreSQL's identifiers, so that a name stays a name in a statement.</summary>
internal static class SqlName
{
    public static string Quote(string name) => $"\"{name.Replace("\"", "\"\"", StringComparison.Ordinal)}\"";

    public static string Quote(string schema, string name) => $"{Quote(schema)}.{Quote(name)}";
}
