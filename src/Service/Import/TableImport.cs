using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>Imports which tables, operations, messages and columns are captured.</summary>
internal static partial class TableImport
{
    /// <summary>Returns the patterns of the captured tables, or null if all tables are captured.</summary>
    public static List<string>? Patterns(Connector connector)
    {
        var schemas = Listed("schema", "include.list", "whitelist");
        var tables = Listed("table", "include.list", "whitelist");
        var excludedSchemas = Listed("schema", "exclude.list", "blacklist") ?? [];
        var excludedTables = Listed("table", "exclude.list", "blacklist") ?? [];
        List<string> excluded = [.. excludedSchemas.Select(OfSchema), .. excludedTables.Select(OfTable)];
        var included = tables?.Select(OfTable).ToList() ?? schemas?.Select(OfSchema).ToList();
        if (tables is not null && schemas is not null && !tables.All(table => IsInAny(table, schemas)))
            connector.Refuse("schema.include.list", "it is not combined with table.include.list. Check the sink's tables");

        if (included is null && excluded.Count == 0)
            return null;
        return [.. included ?? ["*.*"], .. excluded.Select(pattern => "!" + pattern)];

        static bool IsInAny(string table, string[] schemas) => schemas.Any(schema =>
            table.StartsWith(schema + ".", StringComparison.Ordinal) || table.StartsWith(schema + @"\.", StringComparison.Ordinal));

        string[]? Listed(string kind, string name, string formerName)
        {
            var key = connector.Peek($"{kind}.{name}") is null ? $"{kind}.{formerName}" : $"{kind}.{name}";
            var expressions = connector.List(key, "the sink's tables");
            try
            {
                _ = new TableFilter((expressions ?? []).Select(expression => $"/{expression}/"));
                return expressions;
            }
            catch (CdcException e)
            {
                throw new CdcException(CdcErrorKind.Configuration, $"{key} cannot be imported. {e.Message}", e);
            }
        }
    }

    /// <summary>
    /// Converts one of Debezium's table expressions to a pattern. A plain name stays plain. Anything else is kept as a
    /// regular expression, which ignores case as Debezium's does.
    /// </summary>
    public static string OfTable(string expression)
    {
        var plain = PlainTable().Match(expression);
        if (!plain.Success)
            return $"/{expression}/";
        var table = plain.Groups["table"].Success ? plain.Groups["table"].Value : "*";
        return $"{plain.Groups["schema"]}.{table}";
    }

    public static void Apply(Connector connector, List<string>? tables, JsonObject sink)
    {
        sink.PutList("tables", tables);
        if (tables is not null)
        {
            connector.Note("Plain table and column names now match by exact case, and each must match something."
                + " cdc doctor names those that do not.");
        }

        var prefixes = connector.List("message.prefix.include.list", "the sink's messages")?.Select(OfMessagePrefix).ToList();
        if (prefixes?.Exists(prefix => prefix.IndexOfAny([.. @"\[(|+?^$"]) >= 0) == true)
            connector.Refuse("message.prefix.include.list", "the sink's messages take * and no other expression");
        sink.PutList("messages", prefixes ?? (tables is null ? null : ["*"]));

        var skipped = connector.List("skipped.operations", "the sink's excludeOperations, and debezium.truncates") ?? ["t"];
        sink.PutList("excludeOperations", skipped.Select(OfOperationCode).OfType<string>());
        if (!skipped.Contains("t"))
            sink.Child("debezium")["truncates"] = true;
        Columns(connector, sink);
    }

    private static string OfSchema(string expression) =>
        PlainName().IsMatch(expression) ? $"{expression}.*" : $@"/(?:{expression})\.[^.]+/";

    private static string OfMessagePrefix(string expression) => expression
        .Replace(".*", "*", StringComparison.Ordinal)
        .Replace(@"\.", ".", StringComparison.Ordinal);

    private static string? OfOperationCode(string code) => code switch
    {
        "c" => "insert",
        "u" => "update",
        "d" => "delete",
        _ => null,
    };

    private static void Columns(Connector connector, JsonObject sink)
    {
        var rules = new OrderedDictionary<string, JsonObject>();
        foreach (var key in connector.Keys)
        {
            var mask = MaskKey().Match(key);
            var excludes = key is "column.exclude.list" or "column.blacklist";
            var includes = key is "column.include.list" or "column.whitelist";
            if (!excludes && !includes && !mask.Success)
                continue;
            foreach (var expression in connector.List(key, "the sink's rules") ?? [])
            {
                var column = PlainColumn().Match(expression);
                if (!column.Success)
                {
                    connector.Refuse(
                        key,
                        "a rule takes exact names, and COLUMNS THAT THIS HIDES WILL BE SENT until you list them in the sink's rules");
                    continue;
                }

                var table = $"{column.Groups["schema"]}.{column.Groups["table"]}";
                var name = column.Groups["column"].Value;
                rules.TryAdd(table, new JsonObject { ["tables"] = new JsonArray(table) });
                if (mask.Success)
                {
                    var length = int.Parse(mask.Groups[1].ValueSpan, provider: null);
                    rules[table].Child("mask")[name] = new JsonObject { ["constant"] = new string('*', length) };
                }
                else
                {
                    rules[table].Children(excludes ? "excludeColumns" : "columns").Add((JsonNode)name);
                }
            }
        }

        if (rules.Values.Any(rule => rule.ContainsKey("mask")))
        {
            connector.Note("A masked NULL stays NULL, and a masked column of any type becomes text."
                + " Debezium masked NULL too, and only columns of text.");
        }

        if (rules.Values.Any(rule => rule.ContainsKey("columns")))
        {
            connector.Note("A table with no column in column.include.list is sent whole,"
                + " and a key column must be listed to stay in the key. Check the sink's rules.");
        }

        foreach (var key in connector.Keys.Where(HashesOrTruncates))
        {
            connector.Refuse(
                key,
                "THESE COLUMNS WILL BE SENT AS THEY ARE until you mask them in the sink's rules, whose hash is another one");
        }

        sink.Put("rules", new JsonArray([.. rules.Values]));

        static bool HashesOrTruncates(string key) =>
            key.StartsWith("column.mask.hash", StringComparison.Ordinal) || key.StartsWith("column.truncate", StringComparison.Ordinal);
    }

    [GeneratedRegex(@"^[a-z0-9_]+$")]
    private static partial Regex PlainName();

    [GeneratedRegex(@"^(?<schema>[a-z0-9_]+)\\?\.((?<table>[a-z0-9_]+)|\.\*)$")]
    private static partial Regex PlainTable();

    [GeneratedRegex(@"^(?<schema>\w+)\\?\.(?<table>\w+)\\?\.(?<column>\w+)$")]
    private static partial Regex PlainColumn();

    [GeneratedRegex(@"^column\.mask\.with\.([0-9]{1,4})\.chars$")]
    private static partial Regex MaskKey();
}
