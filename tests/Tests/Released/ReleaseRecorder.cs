using System.Text.Json.Nodes;
using CdcService.Sinks.Sqlite;

namespace CdcService.Tests;

/// <summary>Has the release that <c>CDC_TEST_PROGRAM</c> names write the fixtures. docs/development.md has the command.</summary>
public sealed class ReleaseRecorder
{
    private static string Target
    {
        get
        {
            var release = Environment.GetEnvironmentVariable("CDC_TEST_RELEASE")
                ?? throw new InvalidOperationException("Set CDC_TEST_RELEASE to the commit.");
            return Checkout.PathOf($"tests/Tests/Released/{release}");
        }
    }

    [Fact(Explicit = true)]
    public async Task Records_the_surface()
    {
        Directory.CreateDirectory(Target);
        await File.WriteAllLinesAsync(Path.Combine(Target, "surface.txt"), await Surface.ReadAsync());
    }

    [Fact(Explicit = true)]
    public async Task Records_each_sinks_format()
    {
        await using var server = await PostgresServer.StartAsync();
        var database = await CreateAsync(server, ReleasedFiles.Schema);
        await using var search = await SearchServer.StartAsync();
        await using var web = await WebServer.StartAsync();
        using var kafka = KafkaCluster.StandIn(brokers: 1);
        using var positions = await TopicReader.CreateAsync(kafka, 1, $"{ReleasedFiles.Topic}.position");
        using var cdc = new CdcProgram();
        cdc.Configure(ReleasedFiles.Configuration(database, kafka.BootstrapServers, search.Options.Url, search.Index, web.Url));
        await cdc.CatchUpAsync();
        web.AnswerWith(request => request.Text.Contains("refused") ? 422 : 200);
        await database.ExecuteAsync(ReleasedFiles.Changes);
        await cdc.CatchUpAsync();

        var auditRecords = await database.ColumnAsync<string>("select record::text from cdc.audit order by seq");
        await File.WriteAllLinesAsync(cdc.Directory["audit-table.jsonl"], auditRecords);
        await File.WriteAllTextAsync(cdc.Directory["kafka-position.json"], (await positions.ReadToEndAsync())[^1].Value + "\n");
        await File.WriteAllTextAsync(cdc.Directory["index-mappings.json"], (await search.MappingsAsync()).ToJsonString() + "\n");
        await File.WriteAllLinesAsync(cdc.Directory["index-documents.txt"], await search.DocumentsAsync());
        Keep(cdc, "sinks");
    }

    [Theory(Explicit = true)]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Records_a_snapshot_that_is_cut_short(bool stateInTable)
    {
        await using var server = await PostgresServer.StartAsync();
        var database = await CreateAsync(server, ReleasedFiles.LargeSchema);
        using var cdc = new CdcProgram();
        cdc.Configure(ReleasedFiles.SnapshotConfiguration(database, stateInTable, rowsPerSecond: 40));
        using var service = cdc.Start("run");
        await service.LoggedAsync("initial snapshot");
        await Wait.Until(() => new SearchIndex(cdc.Directory["search.db"]).Search("note", 200).Count >= 40);
        service.Send(PosixSignalNumber.Terminate);
        await service.SucceedAsync();

        if (stateInTable)
        {
            foreach (var row in await database.ColumnAsync<string>("select to_json(s)::text from cdc.state s"))
            {
                var document = JsonNode.Parse(row)!;
                await File.WriteAllTextAsync(cdc.Directory[$"{document["name"]}.json"], (string)document["document"]!);
            }
        }

        Keep(cdc, stateInTable ? "snapshot-in-table" : "snapshot");
    }

    /// <summary>The log is moved on, so that a new server's slot lies before the recorded positions.</summary>
    private static async Task<TestDatabase> CreateAsync(PostgresServer server, string schema)
    {
        await server.Database().ExecuteAsync($"create database {ReleasedFiles.Database}");
        var database = server.Database(ReleasedFiles.Database);
        await database.ExecuteAsync(schema);
        await database.PassAsync(Lsn.Parse("0/6000000"));
        return database;
    }

    private static void Keep(CdcProgram cdc, string name)
    {
        // The configuration names this run's ports, and the lock files hold nothing.
        File.Delete(cdc.ConfigPath);
        Array.ForEach(Directory.GetFiles(cdc.Directory.Root, "*lock", SearchOption.AllDirectories), File.Delete);
        Array.ForEach(Directory.GetFiles(cdc.Directory.Root, "search.db-*"), File.Delete);
        if (Directory.Exists(cdc.Directory[".cdc"]))
            Directory.Move(cdc.Directory[".cdc"], cdc.Directory["state"]);
        ReleasedFiles.Copy(cdc.Directory.Root, Path.Combine(Target, name));
    }
}
