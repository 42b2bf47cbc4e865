using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Replication.Events;

namespace CdcService.Import;

/// <summary>Imports which tables, operations, messages and columns are captured.</summary>
internal static partial class TableImport
{
    /// <summary>Null for all tables.</summary>
    public static List<string>? Patterns(Connector connector)
    {
        var (schemas, tables) = (Listed("schema", "include.list", "whitelist"), Listed("table", "include.list", "whitelist"));
        List<string> excluded = [.. (Listed("schema", "exclude.list", "blacklist") ?? []).Select(OfSchema), .. (Listed("table", "exclude.list", "blacklist") ?? []).Select(OfTable)];
        var included = tables?.Select(OfTable).ToList() ?? schemas?.Select(OfSchema).ToList();
        if (tables is not null && schemas is not null && !tables.All(table => schemas.Any(schema => table.StartsWith(schema + ".", StringComparison.Ordinal) || table.StartsWith(schema + @"\.", StringComparison.Ordinal))))
            connector.Refuse("schema.include.list", "it is not combined with table.include.list. Check the sink's tables");

        return included is null && excluded.Count == 0 ? null : [.. included ?? ["*.*"], .. excluded.Select(pattern => "!" + pattern)];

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

    /// <summary>A plain name stays plain. Any other expression is kept, and like Debezium's it ignores case.</summary>
    public static string OfTable(string expression) => PlainTable().Match(expression) is { Success: true } plain
        ? $"{plain.Groups["schema"]}.{(plain.Groups["table"].Success ? plain.Groups["table"] : "*")}"
        : $"/{expression}/";

    public static void Apply(Connector connector, List<string>? tables, JsonObject sink)
    {
        sink.PutList("tables", tables);
        if (tables is not null)
            connector.Note("Plain table and column names now match by exact case, and each must match something. cdc doctor names those that do not.");
        var prefixes = connector.List("message.prefix.include.list", "the sink's messages")?.Select(prefix => prefix.Replace(".*", "*", StringComparison.Ordinal).Replace(@"\.", ".", StringComparison.Ordinal)).ToList();
        if (prefixes?.Exists(prefix => prefix.IndexOfAny([.. @"\[(|+?^$"]) >= 0) == true)
            connector.Refuse("message.prefix.include.list", "the sink's messages take * and no other expression");
        sink.PutList("messages", prefixes ?? (tables is null ? null : ["*"]));

        var skipped = connector.List("skipped.operations", "the sink's excludeOperations, and debezium.truncates") ?? ["t"];
        sink.PutList("excludeOperations", skipped.Select(code => code switch { "c" => "insert", "u" => "update", "d" => "delete", _ => null }).OfType<string>());
        if (!skipped.Contains("t"))
            sink.Child("debezium")["truncates"] = true;
        Columns(connector, sink);
    }

    private static string OfSchema(string expression) => PlainName().IsMatch(expression) ? $"{expression}.*" : $@"/(?:{expression})\.[^.]+/";

    private static void Columns(Connector connector, JsonObject sink)
    {
        var rules = new OrderedDictionary<string, JsonObject>();
        foreach (var key in connector.Keys)
        {
            var mask = MaskKey().Match(key);
            if (key is not ("column.exclude.list" or "column.blacklist" or "column.include.list" or "column.whitelist") && !mask.Success)
                continue;
            foreach (var column in (connector.List(key, "the sink's rules") ?? []).Select(expression => PlainColumn().Match(expression)))
            {
                if (!column.Success)
                {
                    connector.Refuse(key, "a rule takes exact names, and COLUMNS THAT THIS HIDES WILL BE SENT until you list them in the sink's rules");
                    continue;
                }

                var (table, name) = ($"{column.Groups["schema"]}.{column.Groups["table"]}", column.Groups["column"].Value);
                rules.TryAdd(table, new JsonObject { ["tables"] = new JsonArray(table) });
                if (mask.Success)
                    rules[table].Child("mask")[name] = new JsonObject { ["constant"] = new string('*', int.Parse(mask.Groups[1].ValueSpan, provider: null)) };
                else
                    rules[table].Children(key is "column.exclude.list" or "column.blacklist" ? "excludeColumns" : "columns").Add((JsonNode)name);
            }
        }

        if (rules.Values.Any(rule => rule.ContainsKey("mask")))
            connector.Note("A masked NULL stays NULL, and a masked column of any type becomes text. Debezium masked NULL too, and only columns of text.");
        if (rules.Values.Any(rule => rule.ContainsKey("columns")))
            connector.Note("A table with no column in column.include.list is sent whole, and a key column must be listed to stay in the key. Check the sink's rules.");
        foreach (var key in connector.Keys.Where(key => key.StartsWith("column.mask.hash", StringComparison.Ordinal) || key.StartsWith("column.truncate", StringComparison.Ordinal)))
            connector.Refuse(key, "THESE COLUMNS WILL BE SENT AS THEY ARE until you mask them in the sink's rules, whose hash is another one");
        sink.Put("rules", new JsonArray([.. rules.Values]));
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
