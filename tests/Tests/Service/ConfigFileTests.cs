using CdcService.Configuration;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ConfigFileTests : IDisposable
{
    private const string Source = "'source': { 'connection': 'postgres://u:hunter2@h/db' }";
    private const string Sinks = "'sinks': [{ 'type': 'stdout' }]";

    private readonly TempDirectory _directory = new();

    public void Dispose() => _directory.Dispose();

    [Fact]
    public void Only_a_connection_and_a_sink_are_needed_and_the_environment_is_read()
    {
        Environment.SetEnvironmentVariable("CDC_CONFIG_TEST_HOST", "db.example");

        var options = Load($$"""{ 'source': { 'connection': 'Host=${CDC_CONFIG_TEST_HOST};Password=$${x}' }, {{Sinks}} }""");

        Assert.Equal(
            ("Host=db.example;Password=${x}", "cdc", "cdc"),
            (options.Source.Connection, options.Source.Slot, options.Source.Publication));
        Assert.Equal(["public.*"], options.Source.Tables);
        Assert.Equal(_directory[".cdc"], options.StateDirectory);
    }

    [Theory]
    [InlineData($"{{ {Sinks} }}", "source.connection is missing")]
    [InlineData($"{{ {Source} }}", "There is no sink")]
    [InlineData($"{{ 'source': {{ 'connection': '${{CDC_UNSET}}' }}, {Sinks} }}", "CDC_UNSET, which is not set")]
    [InlineData($"{{ 'source': {{ 'connection': 'Host=h', 'slot': 'My-Slot' }}, {Sinks} }}", "is not a slot name")]
    [InlineData($"{{ 'source': {{ 'connection': 'Host=h', 'tables': ['a.b.c'] }}, {Sinks} }}", "is not a table pattern")]
    [InlineData($"{{ {Source}, {Sinks}, 'sinks': [] }}", "sinks is there twice")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'kafak' }}] }}", "sinks[0].type must be one of: audit, elasticsearch")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'file', 'pth': 'x' }}] }}", "sinks[0].pth is not a setting")]
    [InlineData(
        $"{{ {Source}, 'sinks': [{{ 'type': 'file', 'path': 'x' }}, {{ 'type': 'file', 'path': 'y' }}] }}",
        "Two sinks are named")]
    [InlineData(
        $"{{ {Source}, 'sinks': [{{ 'type': 'file', 'path': 'x' }}, {{ 'name': 'b', 'type': 'file', 'path': './x' }}] }}",
        "is another sink's too")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'stdout', 'batchSize': 'big' }}] }}", "must be a size")]
    [InlineData($"{{ {Source},\n {Sinks} hunter2 }}", "line 2")]
    [InlineData(
        $"{{ {Source}, 'sinks': [{{ 'type': 'opensearch', 'url': 'http://h', 'indexes': [{{ 'mappings': 'hunter2' }}] }}] }}",
        "indexes[0].mappings must be an object")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'opensearch', 'url': 'http://h', 'awsRegion': 'eu-west-1' }}] }}", "has no effect")]
    [InlineData("[]", "must be an object")]
    public void A_wrong_configuration_names_the_cause_and_no_secret(string json, string message)
    {
        var error = Assert.Throws<CdcException>(() => Load(json));

        Assert.Equal(CdcErrorKind.Configuration, error.Kind);
        Assert.Contains(message, error.Message);
        Assert.DoesNotContain("hunter2", error.Message);
    }

    [Fact]
    public void The_repositorys_own_cdc_json_is_valid()
    {
        Environment.SetEnvironmentVariable("DATABASE_URL", "postgres://h/db");

        var options = ConfigFile.Load(Path.Combine(AppContext.BaseDirectory, "cdc.example.json"), new TestLog()).Pipeline;

        Assert.NotEmpty(options.Sinks);
    }

    private PipelineOptions Load(string json)
    {
        File.WriteAllText(_directory["cdc.json"], json.Replace('\'', '"'));
        return ConfigFile.Load(_directory["cdc.json"], new TestLog()).Pipeline;
    }

    [Fact]
    public void All_errors_come_at_once_each_with_its_line_and_the_nearest_name()
    {
        var error = Assert.Throws<CdcException>(() => Load("""
            {
              'source': { 'connection': 'Host=h', 'slot': 'X',
                'tabels': [] },
              'sinks': [{ 'type': 'kafka', 'bootstrap_servers': 'k' },
                { 'type': 'webhook', 'url': 'ftp://hunter2', 'name': 'a',
                  'NAME': 'b', 'rules': [{ 'tables': 'a', 'mask': { 'x': { 'hashKey': 'hunter2' } } }] }]
            }
            """));

        string[] problems =
        [
            "line 3: source.tabels is not a setting. The nearest is \"tables\"",
            "line 4: sinks[0].bootstrap_servers is not a setting. The nearest is \"bootstrapServers\"",
            "line 4: sinks[0].bootstrapServers is missing",
            "line 5: sinks[1].url is wrong",
            "line 6: sinks[1].NAME is there twice",
            "hashKey must have at least 16",
            "is not a slot name",
        ];
        Assert.All(problems, expected => Assert.Contains(expected, error.Message));
        Assert.DoesNotContain("hunter2", error.Message);
    }

    [Theory]
    [InlineData("utf-8", true)]
    [InlineData("utf-16", true)]
    [InlineData("utf-16", false)]
    [InlineData("utf-16BE", true)]
    [InlineData("utf-32", true)]
    public void A_file_is_read_however_it_was_saved(string encoding, bool hasMark)
    {
        var text = "// é\r\n"
            + "{ 'SOURCE': { 'Connection': 'Host=h', 'autoBackfill': 'False', 'snapshotWorkers': '3', /* x */ 'timeout': '1.5 min', },\r\n"
            + " 'sinks': [{ 'type': 'StdOut', 'name': 'é', 'batchSize': '2 MiB' },], }";
        var saved = System.Text.Encoding.GetEncoding(encoding);
        File.WriteAllBytes(_directory["cdc.json"], [.. hasMark ? saved.GetPreamble() : [], .. saved.GetBytes(text.Replace('\'', '"'))]);

        var options = ConfigFile.Load(_directory["cdc.json"], new TestLog()).Pipeline;

        var source = options.Source;
        Assert.Equal((false, 3, 90), (source.AutoBackfill, source.SnapshotWorkers, source.Timeout.TotalSeconds));
        Assert.Equal(("é", 2 << 20), (options.Sinks[0].Name, options.Sinks[0].BatchBytes));
    }

    [Fact]
    public void A_file_that_is_too_large_or_too_deep_is_refused()
    {
        Assert.Contains("larger than 1 MB", Assert.Throws<CdcException>(() => Load(new string(' ', 2_000_000))).Message);
        Assert.Contains("nested more than", Assert.Throws<CdcException>(() => Load(new string('[', 100_000))).Message);
    }

    [Fact]
    public void A_tilde_is_the_home_folder_and_a_bad_slot_name_is_one_error()
    {
        var options = Load($"{{ {Source}, {Sinks}, 'state': {{ 'directory': '~/kept' }}, 'spool': {{ 'directory': '~odd' }} }}");
        var error = Assert.Throws<CdcException>(() => Load(
            "{ 'source': { 'connection': 'postgres://h/d', 'slot': 'my slot' }, "
            + "'sinks': [{ 'type': 'stdout', 'format': 'cloudevents' }] }"));

        var home = Environment.GetFolderPath(Environment.SpecialFolder.UserProfile);
        Assert.Equal((Path.Combine(home, "kept"), _directory["~odd"]), (options.StateDirectory, options.SpoolPath));
        Assert.Contains("source.slot", error.Message);
        Assert.DoesNotContain("cloudEvents", error.Message);
    }

    [Fact]
    public void Variables_override_any_setting()
    {
        Load($"{{ {Source}, 'sinks': [{{ 'type': 'stdout', 'name': 'my-out', 'batchSize': 1 }}] }}");

        var config = ConfigFile.Load(_directory["cdc.json"], new TestLog(),
        [
            ("CDC_SOURCE__SLOT", "other"),
            ("CDC_SOURCE__TABLES", "a, b"),
            ("CDC_SOURCE__SNAPSHOT_WORKERS", "5"),
            ("CDC_DRAINTIMEOUT", "1s"),
            ("CDC_NAME", "shop"),
            ("CDC_HTTP__LISTEN", "[::1]:80"),
            ("CDC_SINKS__MY_OUT__BATCHSIZE", "1KB"),
            ("CDC_SINKS__1", """{ "type": "file", "path": "x" }"""),
            ("CDC_SINKS__1__NAME", "second"),
        ]);

        var source = config.Pipeline.Source;
        var sinks = config.Pipeline.Sinks;
        Assert.Equal("shop", config.Pipeline.Name);
        Assert.Equal(("other", "a|b", 5), (source.Slot, string.Join('|', source.Tables), source.SnapshotWorkers));
        Assert.Equal((1, "[::1]:80"), (config.Pipeline.DrainTimeout.TotalSeconds, $"{config.Listen}"));
        Assert.Equal((1024, "second"), (sinks[0].BatchBytes, sinks[1].Name));
        var error = Assert.Throws<CdcException>(() => ConfigFile.Load(_directory["cdc.json"], new TestLog(), [("CDC_SOURCE__SOLT", "x")]));
        Assert.Contains("CDC_SOURCE__SOLT: source.SOLT is not a setting", error.Message);
    }
}
