using CdcService.Configuration;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class CheckTests : IDisposable
{
    private readonly CdcProgram _cdc = new();

    public void Dispose() => _cdc.Dispose();

    [Theory]
    [InlineData("{ 'type': 'kafka', 'bootstrapServers': '${UNSET}', 'mskIam': true }", "bootstrapServers")]
    [InlineData("{ 'type': 'kafka', 'bootstrapServers': 'k', 'topics': { 'partitions': '${UNSET}' } }", "topics.partitions")]
    [InlineData("{ 'type': 'opensearch', 'url': '${UNSET}', 'awsIam': true }", "url")]
    [InlineData("{ 'type': 'webhook', 'url': 'http://localhost/', 'signingSecret': '${file:missing}' }", "signingSecret")]
    [InlineData("{ 'type': 'audit', 'connection': '${UNSET}' }", "connection")]
    [InlineData("{ 'type': 'audit', 'directory': 'a', 'checkpoints': { 'privateKey': 'k', 'url': '${UNSET}' } }", "checkpoints.url")]
    [InlineData("{ 'type': 'stdout', 'rules': [{ 'tables': 't', 'mask': { 'c': { 'hashKey': '${UNSET}' } } }] }", "hashKey")]
    [InlineData("{ 'type': 'stdout', 'tables': ['${UNSET}'] }", "tables")]
    [InlineData("{ 'type': 'file', 'path': '${UNSET}' }, { 'type': 'sqlite', 'path': 'changes.jsonl' }", "path")]
    public void A_value_that_cannot_be_known_is_listed_and_is_a_mistake_only_if_strict(string sinks, string key)
    {
        Assert.Contains($"{key} refers to", Assert.Single(Check(sinks).Skipped));

        Assert.Contains($"{key} refers to", Assert.Throws<CdcException>(() => Check(sinks, isStrict: true)).Message);
    }

    [Theory]
    [InlineData("{ 'type': 'kafka', 'bootstrapServers': '${UNSET}', 'properties': { 'acks': '1', 'sasl.password': '${UNSET}' } }", "acks")]
    [InlineData("{ 'type': 'kafka', 'bootstrapServers': '${UNSET}', 'topik': 't' }", "The nearest is \"topic\"")]
    [InlineData("{ 'type': 'audit', 'key': '${UNSET}' }", "needs a directory or a connection")]
    [InlineData("{ 'type': 'redis', 'password': '${UNSET}' }", "url is missing")]
    [InlineData("{ 'type': 'stdout', 'format': '${UNSET}' }", "The check needs this value")]
    [InlineData("{ 'type': 'file', 'path': '${UNSET} ${not a name}' }", "has a ${ that is none of")]
    [InlineData("{ 'type': 'file', 'path': '${command: }' }", "It is empty")]
    [InlineData("{ 'type': 'elasticsearch', 'url': 'localhost:9200' }", "url is not an http or https URL")]
    [InlineData("{ 'type': 'meilisearch', 'url': 'ftp://u:hunter2@localhost' }", "url is not an http or https URL")]
    [InlineData("{ 'type': 'postgres', 'connection': 'postgres://u:hunter2@localhost:port/d' }", "connection is wrong")]
    [InlineData("{ 'type': 'notify', 'connection': 'hunter2' }", "connection is wrong")]
    [InlineData("{ 'type': 'stdout' }, { 'type': 'file', 'name': 'stdout', 'path': '${UNSET}' }", "Two sinks are named")]
    public void A_mistake_is_found_even_beside_an_unknown_value(string sinks, string expected)
    {
        var error = Assert.Throws<CdcException>(() => Check(sinks));

        Assert.Contains(expected, error.Message);
        Assert.DoesNotContain("hunter2", error.Message);
    }

    [Fact]
    public async Task The_command_contacts_no_server_runs_no_secret_command_and_writes_nothing()
    {
        using var server = new System.Net.Sockets.TcpListener(System.Net.IPAddress.Loopback, 0);
        server.Start();
        var address = $"{server.LocalEndpoint}";

        // If the check looked for AWS credentials, it would ask the listener for them.
        _cdc.Environment["AWS_CONTAINER_CREDENTIALS_FULL_URI"] = $"http://{address}/";
        _cdc.Environment["AWS_EC2_METADATA_DISABLED"] = "true";
        _cdc.Configure(new
        {
            source = new { connection = $"postgres://u@{address}/d", rdsIam = true, rdsRegion = "eu-west-1" },
            sinks = new object[]
            {
                new { type = "kafka", bootstrapServers = address, deadLetters = "dead" },
                new { type = "opensearch", url = $"http://{address}", username = "u", password = "${command:touch ran}" },
                new { type = "audit", directory = "audit", key = "${UNSET}" },
                new { type = "sqlite", path = "search.db" },
            },
        });

        var (code, output, errors) = await _cdc.RunAsync("check");
        var strict = await _cdc.RunAsync("check", "--strict");

        Assert.Equal((0, ""), (code, errors));
        Assert.Contains("not checked: cdc.json, line 1: sinks[1].password refers to a command, which was not run.", output);
        Assert.Contains("2 setting(s) could not be checked. No server was contacted", output);
        Assert.Equal((2, ""), (strict.Code, strict.Output));
        Assert.Contains("UNSET, which is not set", strict.Errors);
        Assert.False(server.Pending());
        Assert.Equal([_cdc.ConfigPath], Directory.GetFileSystemEntries(_cdc.Directory.Root));
    }

    private ConfigCheck Check(string sinks, bool isStrict = false)
    {
        var json = $"{{ 'source': {{ 'connection': 'host=localhost' }}, 'sinks': [{sinks}] }}".Replace('\'', '"');
        return ConfigCheck.Run(Node.Parse(json, "cdc.json"), _cdc.ConfigPath, isStrict);
    }
}
