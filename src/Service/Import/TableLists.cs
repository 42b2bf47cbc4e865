using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>
/// A connector's lists of schemas and tables, as table patterns. They all stay regular expressions, even those that look like
/// plain names, since Debezium ignores case.
/// </summary>
internal sealed partial class TableLists
{
    private const string Target = "the sink's tables";
    private const int LongestPattern = 1000;

    // cdc refuses a new pattern that matches nothing, and Debezium does not. This alternative matches a schema that always
    // exists, with an empty name for the table. That satisfies the check, and includes no table.
    private const string NoTable = @"pg_catalog\.";

    private readonly List<string> _excluded = [];

    /// <summary>Expressions for <c>schema.table</c>. Null if the connector has no list that includes.</summary>
    public List<string>? Included { get; private set; }

    public List<string> Inclusions => Included is null ? ["*.*"] : PatternsOf(Included);

    public List<string> Exclusions => _excluded.ConvertAll(expression => $"!/{expression}/");

    public static TableLists Read(Connector connector)
    {
        var lists = new TableLists();
        var (schemaKey, schemas, excludedSchemas) = ReadPair(connector, "schema", Target);
        var (tableKey, tables, excludedTables) = ReadPair(connector, "table", Target);
        if (tables is [var only] && Lookahead().Match(only) is { Success: true } negated && !JavaRegex.HasAlternatives(only))
        {
            // "public\.(?!audit).*" says what an inclusion and an exclusion say together.
            tables = [$"{negated.Groups["before"]}{negated.Groups["after"]}"];
            excludedTables = [$"{negated.Groups["before"]}({negated.Groups["not"]}).*"];
        }

        tables = tables is null ? null : Supported(connector, tableKey, tables);
        schemas = schemas is null ? null : Supported(connector, schemaKey, schemas).ConvertAll(JavaRegex.WithoutAnchors);
        lists._excluded.AddRange(Supported(connector, tableKey, excludedTables ?? []));
        var unwantedSchemas = Supported(connector, schemaKey, excludedSchemas ?? []).Select(JavaRegex.WithoutAnchors);
        lists._excluded.AddRange(unwantedSchemas.Select(schema => $@"{Grouped(schema)}\..*"));
        lists.Included = tables ?? schemas?.ConvertAll(schema => Name().IsMatch(schema) ? $@"{schema}\..*" : $@"({schema})\.[^.]+");
        if (tables is not null && schemas is not null)
            lists.KeepWithin(schemas, connector, schemaKey);
        if (lists.Included is not null)
            connector.Note($"Table patterns end in |{NoTable} so that they may match nothing, as Debezium's may. That includes no table.");
        CheckDatabase(connector);
        return lists;
    }

    /// <summary>Reads the list that includes and the one that excludes. The key is that of the list which is set.</summary>
    public static (string Key, List<string>? Included, List<string>? Excluded) ReadPair(Connector connector, string kind, string target)
    {
        var includeKey = KeyOf("include.list", "whitelist");
        var excludeKey = KeyOf("exclude.list", "blacklist");
        var included = connector.Expressions(includeKey, target);
        var excluded = connector.Expressions(excludeKey, target);
        if (included is not null && excluded is not null)
            connector.Block(excludeKey, $"Debezium does not combine it with {includeKey}, and cdc does. Check {target}");
        return (included is null ? excludeKey : includeKey, included, excluded);

        // Before Debezium 1.3 the lists had other names.
        string KeyOf(string name, string formerName)
        {
            var key = $"{kind}.{name}";
            var formerKey = $"{kind}.{formerName}";
            var isSet = connector.Peek(key) is not null;
            connector.Dismiss(isSet ? formerKey : key, isSet ? $"{key} replaces it" : "it is empty");
            return isSet ? key : formerKey;
        }
    }

    /// <summary>Keeps the expressions that a table pattern can hold. The property is unsettled if there is another.</summary>
    public static List<string> Supported(Connector connector, string key, List<string> expressions) => expressions.FindAll(expression =>
    {
        try
        {
            _ = new TableFilter([$"/{expression}/"]);
            return true;
        }
        catch (CdcException)
        {
            connector.Block(key, "a table pattern takes no lookaround or backreference. Write it anew, with ! ahead of what is excluded");
            return false;
        }
    });

    /// <summary>Joins expressions into patterns that may match nothing. Each is of limited length, as cdc's matcher demands.</summary>
    public static List<string> PatternsOf(IEnumerable<string> expressions)
    {
        var patterns = new List<string>();
        var alternatives = "";
        foreach (var expression in expressions)
        {
            if (alternatives.Length > LongestPattern)
                Close();

            // A flag such as (?-i) would reach into the alternatives after it.
            alternatives += expression.Contains("(?", StringComparison.Ordinal) ? $"({expression})|" : $"{expression}|";
        }

        Close();
        return patterns;

        void Close()
        {
            patterns.Add($"/{alternatives}{NoTable}/");
            alternatives = "";
        }
    }

    public bool Excludes(string table) => _excluded.Exists(expression => Matches(expression, table));

    public static bool Matches(string expression, string name) =>
        Regex.IsMatch(name, $@"\A(?:{expression})\z", RegexOptions.IgnoreCase | RegexOptions.CultureInvariant, TimeSpan.FromSeconds(1));

    private static string Grouped(string expression) => Name().IsMatch(expression) ? expression : $"({expression})";

    /// <summary>The connector reads one database, so a list of databases is harmless if it has that one.</summary>
    private static void CheckDatabase(Connector connector)
    {
        var (key, included, excluded) = ReadPair(connector, "database", "source.connection");
        var database = connector.Peek("database.dbname") ?? "";
        var isIncluded = included?.Exists(expression => Matches(expression, database)) ?? true;
        if (!isIncluded || excluded?.Exists(expression => Matches(expression, database)) == true)
            connector.Block(key, "it leaves out database.dbname, which is the one database that cdc reads. Check source.connection");
    }

    /// <summary>An expression for every name without a dot but these, which needs no lookahead.</summary>
    private static string AnyBut(List<string> names)
    {
        var byInitial = names.Where(name => name.Length > 0).GroupBy(name => char.ToLowerInvariant(name[0])).ToList();
        var initials = string.Concat(byInitial.Select(group => group.Key));
        var longer = byInitial.Select(group => group.Key + AnyBut([.. group.Select(name => name[1..])]));
        var alternatives = string.Join('|', longer.Prepend($"[^.{initials}][^.]*"));
        return names.Contains("") ? $"({alternatives})" : $"({alternatives})?";
    }

    /// <summary>Debezium captures a table only if both lists include it.</summary>
    private void KeepWithin(List<string> schemas, Connector connector, string schemaKey)
    {
        var isDecided = true;
        Included!.RemoveAll(table =>
        {
            var plain = OfOneSchema().Match(JavaRegex.WithoutAnchors(table));
            var hasOneSchema = plain.Success && !JavaRegex.HasAlternatives(table);
            isDecided &= hasOneSchema;
            return hasOneSchema && !schemas.Exists(schema => Matches(schema, plain.Groups["schema"].Value));
        });
        if (isDecided)
            return;
        if (schemas.TrueForAll(Name().IsMatch))
            _excluded.Add($@"{AnyBut(schemas)}\..*");
        else
            connector.Block(schemaKey, "it cannot be combined with the list of tables. Narrow the sink's tables to these schemas");
    }

    [GeneratedRegex(@"^[A-Za-z0-9_]{1,63}\z")]
    private static partial Regex Name();

    [GeneratedRegex(@"^(?<schema>\w+)(\\\.(?![*?{])|\.\w+\z)")]
    private static partial Regex OfOneSchema();

    [GeneratedRegex(@"^(?<before>\^?(\w|\\?\.)*)\(\?!(?<not>([^()]|\([^()]*\))*)\)(?<after>(?![*+?{]).*)\z")]
    private static partial Regex Lookahead();
}
