using CdcService.Replication.State;
using CdcService.Replication.Storage;

namespace CdcService.Tests;

public sealed class StateTests
{
    [Fact]
    public async Task State_of_format_version_1_opens()
    {
        using var directory = new TempDirectory();
        File.WriteAllText(directory["state.json"], """
            { "version": 1, "source": { "systemId": "76", "timeline": 2, "database": "shop", "publications": [16400, 16401] },
              "checkpoints": { "events": { "resume": "0/16B3700", "last": "00000000016B3748-0000000002" } } }
            """);
        File.WriteAllText(directory["catalog.json"], """
            { "version": 1, "tables": { "16390": { "primaryKeys": [["id"]], "logsWholeRows": null, "isOwn": false,
            """ + """
             "columns": [], "names": [], "partitions": [] } },
              "types": { "16385": { "name": "pair", "kind": "Composite", "inner": 0, "delimiter": ",",
                                    "layouts": [{ "fields": [{ "name": "a", "type": 23 }], "xids": [730],
            """ + """
             "seenAt": "0/16B0000", "onlyGrew": true }] } } }
            """);
        File.WriteAllText(directory["tables.json"], """
            { "version": 1, "followed": { "events": { "\"public\".\"items\"": 16390 } }, "due": {},
            """ + """
             "patterns": ["source.tables: public.*"], "delivered": {},
              "tables": [{ "oid": 16390, "schema": "public", "name": "items", "identity": "d", "membership": 16402,
            """ + """
             "publishesUpdates": true, "rowFilter": null, "fingerprint": "x",
                           "columns": [{ "number": 1, "name": "id", "type": 23, "modifier": -1, "isIdentity": true,
            """ + """
             "isKey": true, "version": 731, "fillsOldRows": false, "labels": [] }],
                           "leaves": [{ "oid": 16390, "sql": "public.items", "filenode": 16390, "wasAttached": false }] }],
              "jobs": { "events": [{ "id": 3, "table": 16390, "where": null, "clears": false, "partitions": null, "keys": null,
                                     "left": [{ "leaf": 16390, "filenode": 16390, "next": 2048, "end": 8192 }] }] } }
            """);
        File.WriteAllText(directory["state.json.new"], "{ what a crash left");

        var state = await PipelineState.LoadAsync(new DirectoryStateStore(directory.Root));

        var expected = new Checkpoint(Lsn.Parse("0/16B3700"), new Position(Lsn.Parse("0/16B3748"), 2));
        Assert.Equal(expected, state.LastSaved!.Checkpoints["events"]);
        Assert.Equal(6144, Assert.Single(state.Backfills.Unsent()).Sent.Remaining());
        Assert.Equal("pair", state.Catalog.Types.Describe(16385, -1)!.Name);
        Assert.Equal(["id"], state.Catalog.Metadata()[16390].PrimaryKeys[0]);
    }

    [Theory]
    [InlineData("""{ "version": 99 }""", "has format version 99")]
    [InlineData("""{ "version": 1 }""", "is damaged")]
    [InlineData("""{ "vers""", "is damaged")]
    [InlineData("", "is damaged")]
    public async Task State_that_cannot_be_read_is_refused_and_left_as_it_is(string content, string message)
    {
        await using var rig = await Rig.CreateAsync();
        var path = Path.Combine(Directory.CreateDirectory(rig.Options.StateDirectory).FullName, "state.json");
        await File.WriteAllTextAsync(path, content);

        await rig.FailsAsync(CdcErrorKind.Failure, message);

        Assert.Equal(content, await File.ReadAllTextAsync(path));
    }

    [Fact]
    public async Task Each_sink_resumes_from_its_own_checkpoint()
    {
        await using var rig = await Rig.CreateAsync();
        var prompt = rig.AddSink("prompt");
        rig.Options.DrainTimeout = TimeSpan.Zero;
        await rig.StartAsync();
        rig.Sink.Withhold();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.Until(() => rig.Sink.Count == 1 && prompt.Count == 1);
        await rig.Until(() => SavedCheckpoints(rig)["prompt"].Last >= prompt.Changes[0].Position);
        await rig.StopAsync();

        rig.Sink.Release();
        await rig.CatchUpAsync();

        Assert.Equal([1, 1], rig.Sink.Ids);
        Assert.Equal([1], prompt.Ids);
    }

    internal static Dictionary<string, Checkpoint> SavedCheckpoints(Rig rig)
    {
        var json = File.ReadAllText(rig.Cdc.Directory[".cdc/state.json"]);
        return System.Text.Json.JsonSerializer.Deserialize(json, StateJson.Default.SavedState)!.Checkpoints;
    }
}
