using System.Text;
using System.Text.Encodings.Web;
using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Audit.Queries;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;
using static CdcService.Replication.Operation;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditQueryTests
{
    [Fact]
    public async Task The_index_gives_what_a_scan_gives_and_as_of_gives_what_a_model_has()
    {
        await using var rig = await AuditRig.CreateAsync(key: "secret", signs: true);
        rig.Options.SegmentBytes = 200_000;
        var random = new Random(20);
        var rows = new Dictionary<int, string>();
        var changes = new List<(Operation, int, string?, int?)>();
        var states = new Dictionary<int, List<string>>();
        for (var change = 1; change <= 2000; change++)
        {
            changes.Add(NextChange(random, rows, $"{change} {new string('x', random.Next(50) == 0 ? 20_000 : 5)}"));
            if (change % 500 == 0)
                states[change] = [.. rows.Select(row => $$"""{"id":{{row.Key}},"note":"{{row.Value}}"}""").Order()];
        }

        foreach (var batch in changes.Chunk(300))
            await rig.WriteAsync(batch);

        foreach (var (change, state) in states)
        {
            using var table = new TableHistory(AuditRig.TimeOf(change));
            await AuditSearch.RunAsync(rig.Options, new("items"), record => Add(table, record), default);
            Assert.Empty(table.Finish());
            Assert.Equal(state, table.Rows().Order());
        }

        await rig.EraseAsync(changes[^1].Item2);
        await rig.PruneAsync(333);
        await rig.InsertAsync(1000, 1);
        for (var round = 0; round < 8; round++)
        {
            var id = random.Next(60);
            var at = random.Next(400, 1900);
            await CompareAsync(rig, scans => new("public.items") { Key = new($"id={id}"), Scans = scans }, mayBeEmpty: true);
            await CompareAsync(rig, scans => new(null) { Xid = (uint)at, Scans = scans });
            await CompareAsync(rig, scans => new("it*") { Since = AuditRig.TimeOf(at), Until = AuditRig.TimeOf(at + 50), Scans = scans });
        }

        Assert.Null(await rig.ProblemAsync());

        static bool Add(TableHistory table, ReadOnlyMemory<byte> record)
        {
            table.Add(record);
            return true;
        }
    }

    [Fact]
    public async Task A_lost_or_damaged_index_is_rebuilt_and_a_forged_one_is_found()
    {
        await using var rig = await AuditRig.CreateAsync();
        rig.Options.SegmentBytes = 100_000;
        await rig.InsertAsync(1, 600);
        await rig.CloseAsync();
        var files = new SegmentFiles(rig.Options.Directory!);
        var segment = rig.Segments[0];
        var index = files.IndexOf(segment);
        var whole = await File.ReadAllBytesAsync(index);
        Assert.InRange(await CountReadAsync(rig, "7"), 1, 60);

        foreach (var damaged in new byte[][] { [], whole[..40], whole[..^8], [.. whole[..^500], .. new byte[500]] })
        {
            await File.WriteAllBytesAsync(index, damaged);
            Assert.Null(await rig.ProblemAsync());
            Assert.Equal(["note of 7."], await rig.HistoryAsync(7));
            Assert.Equal(whole, await File.ReadAllBytesAsync(index));
        }

        var forger = new SegmentIndexBuilder("");
        forger.AddLines(Encoding.UTF8.GetBytes((await File.ReadAllTextAsync(segment)).Replace("{\"id\":7}", "{\"id\":8}")));
        await File.WriteAllBytesAsync(index, forger.Build(File.GetLastWriteTimeUtc(segment), key: null));
        Assert.Contains("The index does not match the log", await rig.ProblemAsync());
        Assert.Equal(["note of 8."], await rig.HistoryAsync(8));
        await new AuditLog(rig.Options).RebuildIndexAsync(default);
        Assert.Equal(["note of 7."], await rig.HistoryAsync(7));

        // An edit that leaves the segment's length and time as they were is found by the question that it concerns.
        var time = File.GetLastWriteTimeUtc(segment);
        await File.WriteAllTextAsync(segment, (await File.ReadAllTextAsync(segment)).Replace("{\"id\":7}", "{\"id\":8}"));
        Assert.Contains(":7 is record 7, and does not match", (await rig.FindAsync(new("items") { Key = new("599") })).Result.Problem);
        File.SetLastWriteTimeUtc(segment, time);
        Assert.Contains(":7 is record 7, and does not match", (await rig.FindAsync(new("items") { Key = new("7") })).Result.Problem);
    }

    [Fact]
    public async Task A_table_of_two_columns_keeps_working_gets_its_columns_beside_the_writer_and_is_then_read_through_them()
    {
        await using var rig = await AuditRig.CreateAsync(isTable: true);
        rig.Options.SegmentBytes = 1 << 26;
        await rig.Db.ExecuteAsync("""
            create schema cdc; create table cdc.audit (seq bigint primary key, record json not null);
            comment on table cdc.audit is 'Written by cdc, and never captured by it'
            """);
        await rig.InsertAsync(1, 1500);
        Assert.Equal(["note of 7."], await rig.HistoryAsync(7));

        await new AuditLog(rig.Options).RebuildIndexAsync(default);
        await rig.InsertAsync(1501, TableIndex.LeastRecords);
        await rig.WriteAsync((Update, 99_999, "moved", 7), (Truncate, 0, "", null));
        await rig.EraseAsync(8);
        await rig.PruneAsync(3);

        Assert.Equal(3, await CountReadAsync(rig, "7"));
        Assert.Equal(["note of 7.", "moved"], await rig.HistoryAsync(7));
        Assert.Equal(["note of 3.", null], await rig.HistoryAsync(3));
        Assert.Equal(7, await rig.Db.ScalarAsync<long>("select count(*) from pg_indexes where tablename = 'audit'"));
        Assert.Equal("99999", await rig.Db.ScalarAsync<string>("select key from cdc.audit where table_name = 'items' and old_key = '7'"));
        Assert.Equal(9, (await rig.FindAsync(new(null) { Xid = 9, Context = new Dictionary<string, string>() })).Entries.Single().Seq);
        Assert.Empty((await rig.FindAsync(new(null) { Context = new Dictionary<string, string> { ["user"] = "'; --" } })).Entries);
        Assert.Equal(3, (await rig.FindAsync(new("items") { Since = AuditRig.TimeOf(7), Until = AuditRig.TimeOf(9) })).Entries.Count);

        await rig.Db.ExecuteAsync(
            "update cdc.audit set key = '7' where seq = 9", "update cdc.audit set at = null, key = null where seq = 10");
        Assert.Equal(["note of 7.", "moved"], await rig.HistoryAsync(7));
        Assert.Equal(["note of 10.", null], await rig.HistoryAsync(10));
        Assert.Contains("The index does not match the log at cdc.audit:9", await rig.ProblemAsync());
        await rig.Db.ExecuteAsync("update cdc.audit set record = replace(record::text, 'of 7.', 'of 6.')::json where seq = 7");
        Assert.Contains("cdc.audit:7 is record 7, and does not", (await rig.FindAsync(new("items") { Key = new("7") })).Result.Problem);
    }

    [Theory]
    [InlineData("7", "7")]
    [InlineData("a=1,b=2", "a=1,b=2|1,2|2,1")]
    [InlineData("""{"a":"x,y"}""", """{"a":"x,y"}|x,y""")]
    public void A_named_key_is_looked_up_in_every_order(string text, string candidates) =>
        Assert.Equal(candidates, string.Join('|', new KeyText(text).Candidates()!));

    [Fact]
    public void The_members_of_random_objects_are_those_that_the_platforms_reader_finds()
    {
        var random = new Random(7);
        for (var round = 0; round < 500; round++)
        {
            var json = RandomObject(depth: 0).ToJsonString(new() { Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping });
            var found = new List<(string, string)>();
            for (var members = new JsonMembers(Encoding.UTF8.GetBytes(json)); members.MoveNext();)
                found.Add((Encoding.UTF8.GetString(JsonMembers.TextOf(members.Name)), Encoding.UTF8.GetString(members.Value)));

            Assert.Equal(JsonElement.Parse(json).EnumerateObject().Select(member => (member.Name, member.Value.GetRawText())), found);
        }

        JsonObject RandomObject(int depth) =>
            new(Enumerable.Range(0, random.Next(4)).Select(index => KeyValuePair.Create(RandomText() + index, RandomValue(depth))));

        JsonNode? RandomValue(int depth) => random.Next(depth < 3 ? 5 : 3) switch
        {
            0 => null,
            1 => random.Next(-9, 99),
            2 => RandomText(),
            3 => new JsonArray(RandomValue(depth + 1), RandomValue(depth + 1)),
            _ => RandomObject(depth + 1),
        };

        string RandomText() => random.GetString("\"\\{}[],: é\n", random.Next(5));
    }

    private static (Operation, int, string?, int?) NextChange(Random random, Dictionary<int, string> rows, string note)
    {
        var id = random.Next(60);
        var other = random.Next(60);
        if (random.Next(700) == 0)
        {
            rows.Clear();
            return (Truncate, 0, "", null);
        }

        if (rows.TryAdd(id, note))
            return (Insert, id, note, null);
        if (random.Next(4) == 0 && rows.Remove(id))
            return (Delete, id, "", null);
        var isMoved = !rows.ContainsKey(other);
        var isUnchanged = random.Next(3) == 0;
        rows.Remove(id, out var old);
        rows[isMoved ? other : id] = isUnchanged ? old! : note;
        return (Update, isMoved ? other : id, isUnchanged ? null : note, isMoved ? id : null);
    }

    private static async Task CompareAsync(AuditRig rig, Func<bool, AuditQuery> query, bool mayBeEmpty = false)
    {
        var indexed = await rig.FindAsync(query(false));
        var scanned = await rig.FindAsync(query(true));
        Assert.Equal((null, null), (indexed.Result.Problem, scanned.Result.Problem));
        Assert.Equal(scanned.Result.Notices, indexed.Result.Notices);
        Assert.Equal(scanned.Entries.Select(entry => entry.Json), indexed.Entries.Select(entry => entry.Json));
        Assert.True(mayBeEmpty || scanned.Entries.Count > 0);
    }

    /// <summary>How many records the index has a question about one row read.</summary>
    private static async Task<int> CountReadAsync(AuditRig rig, string key)
    {
        await using var store = AuditStore.For(rig.Options);
        await store.BeginReadingAsync(default);
        Assert.NotNull(await store.Index.OpenAsync(default));
        return await store.Index.FindAsync(new Lookup { Table = "items", Keys = [key] }, default).CountAsync();
    }
}
