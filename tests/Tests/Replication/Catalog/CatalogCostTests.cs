using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Replication.Storage;

namespace CdcService.Tests;

public sealed class CatalogCostTests
{
    private const string Schema = """
        create type mood as enum ('sad'); create domain moods as mood[];
        create table plain (id int primary key); create table moody (id int primary key, m moods); create table other (id int);
        create table whole (id int) partition by list (id);
        create table one partition of whole for values in (1); create table two partition of whole for values in (2)
        """;

    [Theory]
    [Trait("Suite", "Core")]
    [InlineData("insert into plain values (1); analyze plain; create temporary table brief (id int); create view v as select", "")]
    [InlineData("alter table plain rename id to x; alter table plain rename x to id", "plain")]
    [InlineData("alter type mood rename value 'sad' to 'blue'", "moody")]
    [InlineData("truncate one", "one two whole")]
    [InlineData("alter table whole detach partition two", "one two whole")]
    [InlineData("create schema s; alter table other set schema s", "other")]
    [InlineData("alter publication cdc set (publish = 'insert')", null)]
    public async Task A_look_reads_only_the_tables_that_ddl_has_touched(string ddl, string? expected)
    {
        await using var rig = await Rig.CreateAsync($"{Schema}; create publication cdc for all tables");
        await using var database = await SourceDatabase.ConnectAsync(rig.Db.Url, default);
        var publications = (await new Publications(rig.Options.Source, new WarningLog(rig.Log)).FindAsync(database, default))!;
        var watch = new CatalogWatch(database, publications.Oids);
        watch.Accept(await watch.LookAsync(default));
        var tables = await PublishedTableReader.ListAsync(database, publications, default);

        await rig.Db.ExecuteAsync(ddl);
        var look = await watch.LookAsync(default);

        var changed = look.Changed(tables, [])?.Select(oid => look.Tables.Relations[oid].Name.Name).Order(StringComparer.Ordinal);
        Assert.Equal(expected, changed is null ? null : string.Join(' ', changed));
    }

    [Theory]
    [Trait("Suite", "Core")]
    [InlineData(14, "for all tables")]
    [InlineData(14, "for all tables with (publish_via_partition_root)")]
    [InlineData(14, "for table whole, plain")]
    [InlineData(14, "for table one, s.part with (publish_via_partition_root)")]
    [InlineData(15, "for tables in schema s, table plain")]
    [InlineData(15, "for tables in schema public with (publish_via_partition_root)")]
    [InlineData(15, "for table moody (id) where (id > 1), whole where (id = 1) with (publish_via_partition_root)")]
    public async Task The_tables_of_a_publication_are_those_that_the_server_lists(int version, string definition)
    {
        await using var rig = await Rig.CreateAsync(
            $"{Schema}; create unlogged table fast (); create schema s; "
            + "create table s.part partition of whole for values in (3); create table s.lone (id int)");
        Assert.SkipWhen(rig.Server.Version < version, "It came in a later PostgreSQL.");
        await rig.Db.ExecuteAsync($"create publication cdc {definition}");
        await using var database = await SourceDatabase.ConnectAsync(rig.Db.Url, default);

        var publications = await new Publications(rig.Options.Source, new WarningLog(rig.Log)).FindAsync(database, default);
        var tables = await PublishedTableReader.ListAsync(database, publications!, default);

        var filterColumns = version >= 15 ? ", attnames, rowfilter" : "";
        var listedByServer = await rig.Db.ColumnAsync<string>(
            $"select concat(schemaname, '.', tablename{filterColumns}) collate \"C\" from pg_publication_tables order by 1");
        var listedByReader = tables.Select(table => version >= 15
            ? $"{table}{{{string.Join(',', table.Columns.Select(column => column.Name))}}}{table.RowFilter}"
            : $"{table}");
        Assert.Equal(listedByServer, listedByReader);
    }

    [Fact]
    public async Task Progress_on_one_of_many_tables_leaves_the_large_documents_as_they_are()
    {
        await using var rig = await Rig.CreateAsync(
            "do $$ begin for i in 1..400 loop execute format('create table t%s (id int primary key)', i); end loop; end $$");
        await rig.CatchUpAsync();

        // The patches that the snapshot left may cause the whole document to be written once more, but not twice.
        var sizes = new List<(string Whole, long Patch)>();
        for (var id = 1; id <= 3; id++)
        {
            await rig.Db.ExecuteAsync($"insert into t{id} values (1)");
            await rig.BackfillAsync($"t{id}");
            await rig.CatchUpAsync();
            var whole = File.ReadAllText(rig.Cdc.Directory[".cdc/tables.json"]);
            var patch = new FileInfo(rig.Cdc.Directory[".cdc/tables-patch.json"]);
            sizes.Add((whole, patch.Exists ? patch.Length : 0));
        }

        Assert.InRange(sizes.DistinctBy(size => size.Whole).Count(), 1, 2);
        Assert.InRange(sizes[^1].Patch, 0, sizes[^1].Whole.Length / 4);
        Assert.Equal(3, rig.Sink.Summary.Count(change => change.StartsWith("read", StringComparison.Ordinal)));
    }

    [Fact]
    [Trait("Suite", "Once")]
    public async Task A_patched_document_reads_back_as_it_was_saved_whatever_is_added_and_removed()
    {
        var random = new Random(1);
        await using var store = new MemoryStateStore();
        var document = SavedBackfillState.In(store);
        var due = Enumerable.Range(0, 2000).ToDictionary(i => $"t{i}", _ => "some advice");
        var backfillState = SavedBackfillState.Empty with { Due = due };
        var patches = 0;
        for (var step = 0; step < 300; step++)
        {
            var jobs = backfillState.Jobs
                .Where(_ => random.Next(5) > 0)
                .ToDictionary(sink => sink.Key, sink => sink.Value.Where(_ => random.Next(5) > 0).ToDictionary());
            jobs.TryAdd("a", []);
            jobs.TryAdd("b", []);
            var jobsOfSink = jobs[random.Next(2) == 0 ? "a" : "b"];
            jobsOfSink[random.Next(6)] = new BackfillJob(step, 1, random.Next(2) == 0 ? null : "x", false, null, [new(1, 2, 3, step)]);
            backfillState = backfillState with
            {
                Jobs = jobs,
                Horizon = random.Next(3) == 0 ? null : (uint)step,
                Due = backfillState.Due.Where(_ => random.Next(2000) > 0).ToDictionary(),
            };
            await document.SaveAsync(backfillState);
            patches += await store.LoadAsync(SavedPatch.NameFor(SavedBackfillState.Name), StateJson.Default.SavedPatch) is null ? 0 : 1;

            var restarted = SavedBackfillState.In(store);
            Assert.Equal(Text(backfillState), Text((await restarted.LoadAsync())!));
            document = random.Next(10) == 0 ? restarted : document;
        }

        Assert.InRange(patches, 200, 299);

        static string Text(SavedBackfillState backfillState) =>
            Fold.Canonical(System.Text.Json.JsonSerializer.SerializeToNode(backfillState, StateJson.Default.SavedBackfillState));
    }
}
