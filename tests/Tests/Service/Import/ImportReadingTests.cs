using System.Buffers;
using System.Text;
using System.Text.Json;
using CdcService.Import;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ImportReadingTests : IDisposable
{
    private const string Class = "io.debezium.connector.postgresql.PostgresConnector";

    private static readonly Dictionary<string, string> Common = new()
    {
        ["connector.class"] = Class,
        ["database.hostname"] = "db",
        ["database.port"] = "5433",
        ["database.user"] = "o'neil",
        ["database.password"] = "hunter2",
        ["database.dbname"] = "shop",
        ["topic.prefix"] = "shop",
        ["column.exclude.list"] = @".*\.ssn$, public\.(a|B)\.c",
        ["tombstones.on.delete"] = "false",
    };

    private static readonly string Bare = JsonSerializer.Serialize(Common).Replace(@"\u0027", "'");
    private static readonly string Wrapped = $$"""{"name": "shop", "config": {{Bare}}}""";

    private readonly TempDirectory _directory = new();

    public void Dispose() => _directory.Dispose();

    [Theory]
    [InlineData("bare")]
    [InlineData("wrapped")]
    [InlineData("properties")]
    [InlineData("server")]
    [InlineData("strimzi")]
    [InlineData("curl, single quotes")]
    [InlineData("curl, double quotes")]
    [InlineData("curl, here-document")]
    [InlineData("curl, quoted here-document")]
    [InlineData("curl, file")]
    public async Task Each_kind_of_file_gives_the_same_configuration(string kind)
    {
        await File.WriteAllTextAsync(_directory["body.json"], Wrapped);
        var doubled = Wrapped.Replace(@"\", @"\\");
        var text = kind switch
        {
            "bare" => Bare,
            "wrapped" => Wrapped,
            "properties" => Properties(""),
            "server" => Properties("debezium.source."),
            "strimzi" => $"""
                kind: Secret
                ---
                kind: KafkaConnector
                metadata:
                  name: shop
                spec:
                  class: {Class}
                  tasksMax: 1
                  config:
                    database.hostname: "db"  # a comment
                    database.port: 5433
                    database.user: o'neil
                    database.dbname: &name shop
                    topic.prefix: *name
                    column.exclude.list: >-
                      .*\.ssn$,
                      public\.(a|B)\.c
                    tombstones.on.delete: false
                """,
            "curl, single quotes" => $"#!/bin/sh\n# Don't run it twice.\nDB=shop\ncurl -X POST \\\n  --data='"
                + Wrapped.Replace("'", @"'\''").Replace("dbname\":\"shop", "dbname\":\"'\"$DB\"'") + "' http://connect/connectors | jq",
            "curl, double quotes" => $"curl connect/connectors -d \"{doubled.Replace("\"", "\\\"")}\"",
            "curl, here-document" => $"export PORT=\"5433\"\r\ncurl -d @- c <<EOF\r\n{doubled.Replace("5433", "${PORT}")}\r\nEOF\r\n",
            "curl, quoted here-document" => $"BODY=$(cat <<'END'\n{Wrapped}\nEND\n)\ncurl -d \"$BODY\" connect/connectors",
            _ => "curl -H 'Content-Type: application/json' -d @body.json connect/connectors",
        };

        var imported = await ImportAsync(text);

        Assert.Equal((await ImportAsync(Bare)).Text, imported.Text);
        Assert.Contains(@"'connection':'host=db port=5433 dbname=shop user='o\\'neil''", imported.Text);
        Assert.Contains(@"'excludeColumns':['.*\\.ssn$','public\\.(a|B)\\.c']", imported.Text);
        Assert.Empty(imported.Unsettled);

        static string Properties(string prefix) =>
            "# curl\r\n! note\r\n" + string.Concat(Common.Select(each => $"{prefix}{each.Key} : {Escape(each.Value)}\r\n"));

        static string Escape(string value) => value.Replace(@"\", @"\\").Replace(", ", ", \\\r\n    ").Replace("shop", @"sh\u006fp");
    }

    [Fact]
    public async Task What_a_script_does_not_plainly_set_is_left_to_the_environment_or_unsettled()
    {
        var imported = await ImportAsync($$"""
            HIDDEN=a.b.c
            if [ -n "$MORE" ]; then HIDDEN=a.b.d; fi
            curl -d @- connect <<EOF
            {"connector.class": "{{Class}}", "database.hostname": "$HOST", "database.dbname": "$(touch ran)", "topic.prefix": "p",
             "column.exclude.list": "$HIDDEN"}
            EOF
            """);

        Assert.Contains("host='${HOST}' dbname='${SCRIPT_VALUE_1}'", imported.Text);
        Assert.Equal(["column.exclude.list"], imported.Unsettled);
    }

    [Fact]
    public async Task A_property_beside_the_config_is_not_overlooked()
    {
        var imported = await ImportAsync($$"""{"config": {{Bare}}, "tasks": [{"task": 0}], "column.include.list": "a"}""");

        Assert.Equal(["/column.include.list"], imported.Unsettled);
    }

    [Theory]
    [InlineData("connector.class=io.debezium.connector.mysql.MySqlConnector", "is not the configuration of Debezium's PostgreSQL")]
    [InlineData("connector.class=io.debezium.connector.jdbc.PostgresSink", "is not the configuration of Debezium's PostgreSQL")]
    [InlineData("database.hostname=h\ndatabase.dbname=d", "no topic.prefix")]
    [InlineData("{ \"config\": ", "is not valid JSON")]
    [InlineData("kind: KafkaConnector\nspec: [hunter2", "is not valid YAML")]
    [InlineData("kind: &a [*a]", "nested too deeply")]
    [InlineData("curl -d @missing.json connect", "no JSON with a connector.class")]
    public async Task A_file_that_is_no_such_connector_is_refused(string text, string expected)
    {
        var error = await Assert.ThrowsAsync<CdcException>(() => ImportAsync(text));

        Assert.Contains(expected, error.Message);
        Assert.DoesNotContain("hunter2", error.Message);
    }

    [Fact]
    public async Task The_worker_gives_the_brokers_and_each_converter_that_the_connector_does_not_name()
    {
        await File.WriteAllTextAsync(
            _directory["worker"],
            "bootstrap.servers=k:9093\nproducer.security.protocol=SSL\ngroup.id=x\nkey.converter=StringConverter\n"
            + "value.converter=JsonConverter\nvalue.converter.schemas.enable=false");
        const string Own = "key.converter=JsonConverter\nvalue.converter.schemas.enable=true";
        await File.WriteAllTextAsync(_directory["own"], Imported.Least + Own);
        var connector = await ConnectorFile.ReadAsync(_directory["own"]);

        WorkerFile.AddTo(connector, _directory["worker"]);
        var imported = new Imported(connector);

        Assert.Contains("'bootstrapServers':'k:9093','properties':{'security.protocol':'SSL'}", imported.Text);
        Assert.Contains("'schemas':false,'keySchemas':true", imported.Text);
        Assert.DoesNotContain("guess", imported.Report);
        Assert.Empty(imported.Unsettled);
    }

    [Fact]
    public async Task A_running_Connect_is_read_with_one_request()
    {
        await using var connect = await WebServer.StartAsync();
        var other = Wrapped.Replace("shop", "stock");
        connect.Answer = (request, response) =>
        {
            var body = request.Target switch
            {
                "/connectors?expand=info" => $$$"""{"shop": {"info": {{{Wrapped}}} }, "stock": {"info": {{{other}}} }}""",
                "/connectors/shop/config" => Bare,
                _ => null,
            };
            response.StatusCode = body is null ? 404 : 200;
            response.BodyWriter.Write(Encoding.UTF8.GetBytes(body ?? ""));
            return Task.FromResult(response.StatusCode);
        };
        var url = connect.Url.Replace("://", "://me:hunter%32@");

        var one = new Imported(await ConnectorFile.ReadAsync($"{url}/connectors/shop/config"));
        var named = new Imported(await ConnectorFile.ReadAsync(url, "stock"));
        var several = await Assert.ThrowsAsync<CdcException>(() => ConnectorFile.ReadAsync(url));
        var missing = await Assert.ThrowsAsync<CdcException>(() => ConnectorFile.ReadAsync($"{url}/connectors/none"));

        Assert.Equal(one.Text.Replace("shop", "stock"), named.Text);
        Assert.Contains("shop, stock. Name one with --connector", several.Message);
        Assert.Contains("answered 404", missing.Message);
        Assert.DoesNotContain("hunter", missing.Message);
        Assert.Equal("Basic bWU6aHVudGVyMg==", connect.Requests[0].Headers["Authorization"]);
    }

    private async Task<Imported> ImportAsync(string text)
    {
        await File.WriteAllTextAsync(_directory["connector"], text);
        return new Imported(await ConnectorFile.ReadAsync(_directory["connector"]));
    }
}
