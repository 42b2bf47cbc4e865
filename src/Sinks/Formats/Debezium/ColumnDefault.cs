using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Reads a column's default from its SQL as Debezium does, which is only a guess when that is an expression.</summary>
internal static partial class ColumnDefault
{
    /// <summary>Returns the default as JSON. A function call gives the type's zero, and any other expression its first literal.</summary>
    public static string? Of(Column column, ConnectType type)
    {
        if (column is not { Default: { } expression, DataType.Domain: null } || type.Schema.Fields is not null)
            return null;
        if (expression.StartsWith("NULL::", StringComparison.Ordinal) || FormOf(column.DataType) is not var (zero, form))
            return null;
        var literal = Literal().Match(expression);
        var text = literal.Success ? literal.Groups["text"].Value.Replace("''", "'", StringComparison.Ordinal) : expression;
        if (Call().IsMatch(expression))
            text = zero;
        if (text is null || !Regex.IsMatch(text, form))
            return null;
        try
        {
            var json = ConnectJson.Of(json => type.Write(Encoding.UTF8.GetBytes(text), json));
            return json == "null" ? null : json;
        }
        catch (Exception e) when (UnencodableException.IsOfValue(e))
        {
            // The literal has another type, and the server casts it.
            return null;
        }
    }

    /// <summary>The text for a function call, and a pattern that a literal must match. Null for a type that has no default.</summary>
    private static (string? Zero, string Form)? FormOf(DataType type) => type.Name switch
    {
        _ when type.Labels is not null => (null, ""),
        "int2" or "int4" or "int8" => ("0", @"^-?\d+$"),
        "float4" or "float8" or "numeric" => ("0", @"^-?([\d.]+(e[-+]?\d+)?|NaN|Infinity)$"),
        "bool" => ("false", "^(true|false)$"),
        "bit" or "varbit" => ("0", "^[01]*$"),
        "text" or "varchar" or "bpchar" or "xml" => ("", ""),
        "json" or "jsonb" => ("{}", ""),
        "uuid" => ($"{Guid.Empty}", "^[-0-9a-f]{36}$"),
        "date" => ("1970-01-01", @"^\d+-\d\d-\d\d|infinity$"),
        "timestamp" or "timestamptz" => ("1970-01-01 00:00:00", @"^\d+-\d\d-\d\d \d\d:|infinity$"),
        "time" => ("00:00:00", @"^\d\d:\d\d:\d\d"),
        "interval" => ("00:00:00", @"^-?\d+[ :]"),
        _ => null,
    };

    [GeneratedRegex(@"^\(?[\w.]+\(|^(current_(timestamp|time|date)|localtime|localtimestamp)$", RegexOptions.IgnoreCase)]
    private static partial Regex Call();

    [GeneratedRegex("'(?<text>([^']|'')*)'")]
    private static partial Regex Literal();
}
