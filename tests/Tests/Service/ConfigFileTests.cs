using CdcService.Configuration;

namespace CdcService.Tests;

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

        Assert.Equal(("Host=db.example;Password=${x}", "cdc", "cdc"), (options.Source.Connection, options.Source.Slot, options.Source.Publication));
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
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'kafak' }}] }}", "sinks[0].type must be one of: kafka")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'file', 'pth': 'x' }}] }}", "sinks[0].pth is not a setting")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'file', 'path': 'x' }}, {{ 'type': 'file', 'path': 'y' }}] }}", "Two sinks are named")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'file', 'path': 'x' }}, {{ 'name': 'b', 'type': 'file', 'path': './x' }}] }}", "is another sink's too")]
    [InlineData($"{{ {Source}, 'sinks': [{{ 'type': 'stdout', 'batchSize': 'big' }}] }}", "must be a size")]
    [InlineData($"{{ {Source},\n {Sinks} hunter2 }}", "line 2")]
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
}
