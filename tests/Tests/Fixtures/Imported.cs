using System.Text.Encodings.Web;
using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Configuration;
using CdcService.Import;

namespace CdcService.Tests;

/// <summary>The result of an import in this process.</summary>
public sealed class Imported
{
    /// <summary>The properties that every connector needs.</summary>
    public const string Least = "database.hostname=h\ndatabase.dbname=d\ntopic.prefix=p\nplugin.name=pgoutput\n";

    private static readonly JsonSerializerOptions Unescaped = new() { Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping };

    private readonly string _file;

    internal Imported(Connector connector)
    {
        _file = DebeziumImport.ToConfig(connector, brokers: null);
        Config = JsonNode.Parse(_file)!;
        Report = string.Join('\n', connector.Report());
        Outcomes = connector.Outcomes;
    }

    public JsonNode Config { get; }

    /// <summary>The file on one line, with single quotes.</summary>
    public string Text => Config.ToJsonString(Unescaped).Replace('"', '\'');

    public string Report { get; }

    public List<(string Name, string Fate, string Detail)> Outcomes { get; }

    public List<string> Unsettled => [.. Config["unsettled"]?.AsObject().Select(entry => entry.Key) ?? []];

    /// <summary>Imports <see cref="Least"/> and these lines of <c>key=value</c>, in which a backslash is only itself.</summary>
    public static Imported Of(string properties)
    {
        var pairs = (Least + properties)
            .Split('\n', StringSplitOptions.RemoveEmptyEntries)
            .Select(line => line.Split('=', 2));
        return new Imported(new Connector(pairs.Select(pair => (pair[0], pair[1]))));
    }

    public PipelineOptions Load()
    {
        using var directory = new TempDirectory();
        File.WriteAllText(directory["cdc.json"], _file);
        return ConfigFile.Load(directory["cdc.json"], new TestLog()).Pipeline;
    }
}
