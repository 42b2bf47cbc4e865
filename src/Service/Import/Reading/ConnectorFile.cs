using System.Text;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>Finds a connector in a file of any kind, or on a running Kafka Connect.</summary>
internal static partial class ConnectorFile
{
    /// <param name="source">A path, or the URL of Connect's REST API.</param>
    /// <param name="name">The connector's name, for a source that has several.</param>
    public static async Task<Connector> ReadAsync(string source, string? name = null)
    {
        if (ConnectApi.IsUrl(source))
            return Choose(ConnectorsIn(await ConnectApi.GetAsync(source)), name, "Connect's answer");

        var notes = new List<string>();
        var text = CarriageReturn().Replace(ReadText(source, notes.Add), "\n");
        var connector = Choose(Parse(text, source, notes.Add), name, source);
        notes.ForEach(connector.Note);
        return connector;
    }

    public static string ReadText(string path, Action<string> note) => TextFile.Read(path, fallback: () =>
    {
        note($"{path} is not UTF-8, so it was read as ISO 8859-1, as Java reads properties. Check any name that is not ASCII.");
        return Encoding.Latin1;
    });

    private static List<Connector> Parse(string text, string path, Action<string> note)
    {
        if (text.TrimStart() is ['{' or '[' or '/', ..])
            return ConnectorsIn(Node.Parse(text, path));
        if (Curl().IsMatch(text) && !Resource().IsMatch(text))
            return [.. new ShellScript(text, path, note).Bodies().SelectMany(ConnectorsIn)];
        if (Path.GetExtension(path).ToUpperInvariant() is ".YAML" or ".YML" || Yaml().IsMatch(text))
            return [.. YamlDocuments.Parse(text, path).SelectMany(ConnectorsIn)];
        return [new Connector(JavaProperties.Parse(text))];
    }

    private static Connector Choose(List<Connector> found, string? name, string source)
    {
        var candidates = found.FindAll(connector => connector.IsPostgres);
        if (candidates.Count == 0)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{source} is not the configuration of Debezium's PostgreSQL connector."
                + " Its connector.class must be io.debezium.connector.postgresql.PostgresConnector.");
        }

        var named = candidates.FindAll(connector => name is null || connector.Peek("name") == name);
        if (named is [var chosen])
            return chosen;
        var names = string.Join(", ", candidates.Select(connector => connector.Peek("name") ?? "one without a name"));
        var fix = name is not null && named.Count > 1 ? "Put the one that is meant in a file of its own" : "Name one with --connector";
        throw new CdcException(CdcErrorKind.Configuration, $"{source} has these PostgreSQL connectors: {names}. {fix}.");
    }

    /// <summary>Looks through the wrappers that Connect's REST API and Kubernetes put around a connector's properties.</summary>
    private static List<Connector> ConnectorsIn(Node node)
    {
        if (node.Members is null)
            return [.. (node.Items ?? []).SelectMany(ConnectorsIn)];

        if (node.Member("spec") is { } spec && (spec.Member("config") ?? spec.Member("configs")) is { } resource)
        {
            var name = node.Member("metadata")?.Member("name")?.Text ?? "";
            var type = spec.Member("class")?.Text ?? "none";
            return [new Connector([("name", name), ("connector.class", type), .. PropertiesOf(resource)])];
        }

        if (node.Member("config") is { Members: not null } config)
        {
            // A member beside "config" is kept too, so that a property in the wrong place is reported.
            var beside = PropertiesOf(node).Where(property => !Wrapper().IsMatch(property.Name));
            var misplaced = beside.Select(property => property.Name == "name" ? property : ($"/{property.Name}", property.Value));
            return [new Connector([.. misplaced, .. PropertiesOf(config)])];
        }

        var bare = new Connector(PropertiesOf(node));
        var isConnector = bare.Has("connector.class") || bare.Has("database.dbname");
        return isConnector ? [bare] : [.. node.Members.SelectMany(member => ConnectorsIn(member.Value))];
    }

    /// <summary>A nested object, as YAML has them, stands for names with dots. A list stands for a text with commas.</summary>
    private static IEnumerable<(string Name, string Value)> PropertiesOf(Node node, string prefix = "")
    {
        foreach (var (key, value) in node.Members ?? [])
        {
            if (value.Members is null)
                yield return (prefix + key, value.Text ?? string.Join(',', value.Items?.Select(item => item.Text ?? "{{}}") ?? []));
            foreach (var inner in PropertiesOf(value, $"{prefix}{key}."))
                yield return inner;
        }
    }

    [GeneratedRegex(@"\r\n?")]
    private static partial Regex CarriageReturn();

    [GeneratedRegex(@"^([^#\n]*[\s|(;&])?curl(\.exe)?\s", RegexOptions.Multiline)]
    private static partial Regex Curl();

    [GeneratedRegex(@"^\s*kind:\s*[""']?(Kafka)?Connector\b", RegexOptions.Multiline)]
    private static partial Regex Resource();

    [GeneratedRegex(
        @"^(---|apiVersion:|kind:|(spec|config|debezium):\s*$|[""']?(connector\.class|database\.dbname)[""']?:\s+[""'])",
        RegexOptions.Multiline)]
    private static partial Regex Yaml();

    [GeneratedRegex(@"^(config\..*|tasks|type|initial_state)\z", RegexOptions.Singleline)]
    private static partial Regex Wrapper();
}
