using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using Json.Schema;
using YamlDotNet.Serialization;

namespace CdcService.Tests;

/// <summary>Keeps the reader, docs/configuration.md, cdc.schema.json and the examples in step.</summary>
[Trait("Suite", "Once")]
public sealed partial class SchemaTests : IDisposable
{
    private readonly TempDirectory _directory = new();
    private readonly Dictionary<string, string> _described = Row().Matches(Checkout.Read("docs/configuration.md")).SelectMany(row => row.Groups["key"].Captures, (row, key) => (key.Value, row.Groups["text"].Value)).ToDictionary();
    private readonly HashSet<string> _used = [];

    public void Dispose() => _directory.Dispose();

    [Fact]
    public void The_schema_has_exactly_the_settings_that_are_read_and_the_manual_describes_each()
    {
        // Each list has an entry, so that the reader asks for its keys.
        var sinks = SinkConfig.BuiltIn.Keys.Select(type => $$"""{ "type": "{{type}}", "rules": [{}], "topics": { "rename": [{}] }, "oauth1": {} }""");
        File.WriteAllText(_directory["cdc.json"], $$"""{ "source": { "filters": [{}] }, "sinks": [{{string.Join(',', sinks)}}] }""");
        var root = ConfigFile.Open(_directory["cdc.json"], []).Root;
        ConfigFile.Read(root, new TestLog());

        var schema = ObjectOf(root, "");
        schema.Insert(0, "$schema", "http://json-schema.org/draft-07/schema#");
        var text = schema.ToJsonString(new JsonSerializerOptions { WriteIndented = true, Encoder = System.Text.Encodings.Web.JavaScriptEncoder.UnsafeRelaxedJsonEscaping }) + "\n";

        Assert.Equal(_described.Keys.Order(), _used.Order());
        if (Environment.GetEnvironmentVariable("CDC_TEST_WRITE_SCHEMA") is not null)
            File.WriteAllText(Checkout.PathOf("cdc.schema.json"), text);
        Assert.True(text == Checkout.Read("cdc.schema.json"), "cdc.schema.json is out of date. Run: CDC_TEST_WRITE_SCHEMA=1 scripts/test -class '*SchemaTests'");
    }

    [Fact]
    public void Each_example_in_the_manual_and_in_docker_is_valid_and_a_mistake_is_not()
    {
        var schema = JsonSchema.FromText(Checkout.Read("cdc.schema.json"));
        var manifests = Checkout.Read("docker/kubernetes.yml").Split("\n---\n").Select(text => new Deserializer().Deserialize<Dictionary<string, object>>(text)).ToList();
        var pages = Directory.GetFiles(Checkout.PathOf("docs"), "*.md").Append(Checkout.PathOf("README.md")).Select(File.ReadAllText);
        List<string> examples =
        [
            Checkout.Read("cdc.json"), Checkout.Read("docker/cdc.json"), (string)((Dictionary<object, object>)manifests[0]["data"])["cdc.json"],
            .. pages.SelectMany(page => Example().Matches(page)).Select(match => match.Groups[1].Value).Where(json => !json.Contains("\"plugins\"")),
        ];

        Assert.True(examples.Count > 10);
        Assert.All(examples.Select(json => json.Contains("\"source\": {") ? json : $$"""{ "source": { "connection": "host=h" }, "sinks": [{{json}}] }"""), json =>
        {
            Assert.True(IsValid(json), json);
            File.WriteAllText(_directory["cdc.json"], Placeholder().Replace(json, match => match.Value.Contains("DATABASE") || match.Value.Contains("connection") ? "host=h" : "c2l4dGVlbiBsZXR0ZXJzIQ=="));
            ConfigFile.Load(_directory["cdc.json"], new TestLog());
        });
        Assert.False(IsValid("""{ "source": { "connection": "host=h" }, "sinks": [{ "type": "file", "path": "x", "topic": "y" }] }"""));
        Assert.Equal(["postgres", "kafka", "opensearch", "cdc"], ((Dictionary<object, object>)new Deserializer().Deserialize<Dictionary<string, object>>(Checkout.Read("docker/compose.yml"))["services"]).Keys);

        bool IsValid(string json) => schema.Evaluate(JsonElement.Parse(json, new JsonDocumentOptions { CommentHandling = JsonCommentHandling.Skip })).IsValid;
    }

    [GeneratedRegex(@"^\| (`(?<key>[$\w.\[\]]+)`(, )?)+ \|[^|]*\| (?<text>.*) \|$", RegexOptions.Multiline)]
    private static partial Regex Row();

    [GeneratedRegex("```jsonc\n(.*?)```", RegexOptions.Singleline)]
    private static partial Regex Example();

    [GeneratedRegex(@"\$\{[^}]*\}")]
    private static partial Regex Placeholder();

    private JsonObject ObjectOf(Section section, string path)
    {
        var schema = new JsonObject
        {
            ["type"] = "object",
            ["additionalProperties"] = false,
            ["properties"] = new JsonObject(section.Settings.Values.Select(setting => KeyValuePair.Create(setting.Key, (JsonNode?)Describe(setting, path + setting.Key)))),
        };
        if (section.Settings.Values.Where(setting => setting.IsRequired).Select(setting => (JsonNode)setting.Key).ToArray() is [_, ..] required)
            schema["required"] = new JsonArray(required);
        return schema;
    }

    private JsonObject Describe(Setting setting, string path)
    {
        var choices = new JsonArray([.. setting.Choices.Select(choice => (JsonNode)choice)]);
        JsonObject schema = setting.Kind switch
        {
            SettingKind.Text => new() { ["type"] = "string" },
            SettingKind.Flag => new() { ["type"] = new JsonArray("boolean", "string") },
            SettingKind.Number or SettingKind.Duration or SettingKind.Size => new() { ["type"] = new JsonArray("number", "string") },
            SettingKind.List => new() { ["type"] = new JsonArray("array", "string"), ["items"] = new JsonObject { ["type"] = "string" } },
            SettingKind.Choice => new() { ["enum"] = choices },
            SettingKind.Choices => new() { ["type"] = new JsonArray("array", "string"), ["items"] = new JsonObject { ["enum"] = choices } },
            SettingKind.Map => new() { ["type"] = "object" },
            SettingKind.Child => ObjectOf(setting.Sections[0], path + "."),
            _ => new() { ["type"] = "array", ["items"] = path == "sinks" ? Sinks(setting.Sections) : ObjectOf(setting.Sections[0], path + "[].") },
        };
        if (setting.Kind is SettingKind.Child or SettingKind.Children)
            return schema;
        _used.Add(path);
        schema.Insert(0, "description", _described.GetValueOrDefault(path));
        return schema;
    }

    /// <summary>A plugin's type has keys of its own, so only the built-in ones are checked. A setting that several share is defined once.</summary>
    private JsonObject Sinks(List<Section> sections)
    {
        var shared = new JsonObject();
        var cases = sections.Select(section =>
        {
            var schema = ObjectOf(section, "sinks[].");
            foreach (var (key, setting) in schema["properties"]!.AsObject().ToList().Where(member => JsonNode.DeepEquals(shared[member.Key] ??= member.Value!.DeepClone(), member.Value)))
                schema["properties"]![key] = new JsonObject { ["$ref"] = $"#/properties/sinks/items/definitions/{key}" };
            return new JsonObject { ["if"] = JsonNode.Parse($$"""{ "properties": { "type": { "const": "{{section.Raw("type")!.Text}}" } } }"""), ["then"] = schema };
        });
        return new JsonObject { ["required"] = new JsonArray("type"), ["allOf"] = new JsonArray([.. cases]), ["definitions"] = shared };
    }
}
