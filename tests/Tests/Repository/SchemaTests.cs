using System.Text.Json;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Plugins;
using Json.Schema;
using YamlDotNet.Serialization;

namespace CdcService.Tests;

/// <summary>Keeps the reader, docs/reference/configuration.md, cdc.schema.json and the examples in step.</summary>
[Trait("Suite", "Once")]
public sealed partial class SchemaTests : IDisposable
{
    private readonly TempDirectory _directory = new();

    public void Dispose() => _directory.Dispose();

    [Fact]
    public void The_schema_is_what_the_readers_declare() =>
        RequireCurrent("cdc.schema.json", SettingsSchema.Of(DeclareAll()));

    [Fact]
    public void The_tables_of_the_manual_are_what_the_readers_declare()
    {
        const string Page = "docs/reference/configuration.md";
        RequireCurrent(Page, new SettingsTables(DeclareAll()).FillIn(Checkout.Read(Page)));
    }

    [Fact]
    public void Each_example_in_the_manual_and_in_docker_is_valid_and_a_mistake_is_not()
    {
        var schema = JsonSchema.FromText(Checkout.Read("cdc.schema.json"));
        var manifests = Checkout.Read("docker/kubernetes.yml")
            .Split("\n---\n")
            .Select(ParseYaml)
            .ToList();
        var configMap = (Dictionary<object, object>)manifests[0]["data"];
        var inManual = Directory.GetFiles(Checkout.PathOf("docs"), "*.md", SearchOption.AllDirectories)
            .Append(Checkout.PathOf("README.md"))
            .Select(File.ReadAllText)
            .SelectMany(page => Example().Matches(page))
            .Select(match => match.Groups[1].Value)
            .Where(json => !json.Contains("\"plugins\""));
        List<string> examples = [Checkout.Read("cdc.json"), Checkout.Read("docker/cdc.json"), (string)configMap["cdc.json"], .. inManual];

        Assert.True(examples.Count > 10);
        Assert.All(examples.Select(AsWholeFile), json =>
        {
            Assert.True(IsValid(json), json);
            ConfigCheck.Run(Node.Parse(json, "example"), _directory["cdc.json"]);
        });
        Assert.False(IsValid("""{ "source": { "connection": "host=h" }, "sinks": [{ "type": "file", "path": "x", "topic": "y" }] }"""));
        var services = (Dictionary<object, object>)ParseYaml(Checkout.Read("docker/compose.yml"))["services"];
        Assert.Equal(["postgres", "kafka", "opensearch", "cdc"], services.Keys);

        bool IsValid(string json)
        {
            var options = new JsonDocumentOptions { CommentHandling = JsonCommentHandling.Skip, AllowTrailingCommas = true };
            var config = JsonElement.Parse(json, options);
            return schema.Evaluate(config).IsValid;
        }
    }

    private static Dictionary<string, object> ParseYaml(string text) => new Deserializer().Deserialize<Dictionary<string, object>>(text);

    /// <summary>An example without a source shows only a sink, so it gets a minimal configuration around it.</summary>
    private static string AsWholeFile(string json) =>
        json.Contains("\"source\": {") ? json : $$"""{ "source": { "connection": "host=h" }, "sinks": [{{json}}] }""";

    [GeneratedRegex("```jsonc\n(.*?)```", RegexOptions.Singleline)]
    private static partial Regex Example();

    private static void RequireCurrent(string file, string text)
    {
        if (Environment.GetEnvironmentVariable("CDC_TEST_WRITE_SCHEMA") is not null)
            File.WriteAllText(Checkout.PathOf(file), text);
        Assert.True(text == Checkout.Read(file), $"{file} is out of date. Run: CDC_TEST_WRITE_SCHEMA=1 scripts/test -class '*SchemaTests'");
    }

    /// <summary>
    /// Reads a configuration with a sink of each type, which declares every setting. Some defaults depend on the names of the
    /// database, the slot and the sink, so those are the placeholders that the manual shows: DATABASE, SLOT and SINK.
    /// </summary>
    private ConfigSection DeclareAll()
    {
        var sinks = PluginLoader.BuiltIn.Select(type => new { type = type.Id, name = "SINK" });
        var config = new { source = new { connection = "host=h dbname=DATABASE", slot = "SLOT" }, sinks };
        File.WriteAllText(_directory["cdc.json"], JsonSerializer.Serialize(config));
        var (root, reading) = ConfigFile.Open(_directory["cdc.json"], []);
        reading.DeclaresAll = true;
        ConfigFile.Read(root, new TestLog());
        return root;
    }
}
