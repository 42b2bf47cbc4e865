using CdcService.Replication.State;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class DocumentChangeTests
{
    [Fact]
    [Trait("Suite", "Core")]
    public async Task Each_change_sends_exactly_the_documents_that_it_touches()
    {
        await using var rig = await Shop.CreateAsync();
        var plain = rig.AddSink("plain");
        await rig.Db.ExecuteAsync("alter table brands replica identity full");
        await rig.StartAsync();
        await rig.ReceivedAsync(2);
        Assert.Equal(["read catalog", "read catalog"], rig.Sink.Summary);
        (string Sql, string Events)[] steps =
        [
            ("update countries set name = 'Sverige'", "Update 1"),
            ("update brands set secret = 'new'", ""),
            ("update brands set name = 'unused' where id = 2", ""),
            ("update variants set price = price + 1", "Update 1"),
            ("update variants set product_id = 2 where id = 10", "Update 1, Update 2"),
            ("delete from variants where id = 10", "Update 2"),
            ("insert into product_tags values (2, 2)", "Update 2"),
            ("update tags set name = 'Long' where id = 2", "Update 2"),
            ("delete from product_tags where product_id = 2", "Update 2"),
            ("update products set id = 3 where id = 2", "Delete 2, Update 3"),
            ("update products set published = false where id = 3", "Delete 3"),
        ];
        foreach (var (sql, events) in steps)
        {
            var before = rig.Sink.Count;
            await rig.Db.ExecuteAsync(sql);
            await rig.SettleAsync();
            var sent = rig.Sink.Changes.Skip(before).Select(change => $"{change.Operation} {change.Key!.Value.Get<int>("id")}").Order();
            Assert.Equal((sql, events), (sql, string.Join(", ", sent)));
        }

        Assert.Equal([(await rig.ShowAsync("1"))!], rig.Sink.Documents());
        Assert.Contains("Sverige", rig.Sink.Documents()[0]);
        Assert.Distinct(rig.Sink.Events.Select(change => (string)change["id"]!));
        Assert.DoesNotContain(plain.Changes, change => change.Table!.Schema == "documents");
    }

    [Fact]
    public async Task A_sink_may_take_tables_beside_documents_and_truncates_are_followed()
    {
        await using var rig = await Shop.CreateAsync();
        rig.Options.Sinks[0].Tables = ["documents.catalog", "tags"];
        await rig.CaptureAsync("update tags set name = 'x'; update brands set name = 'y'", "truncate variants");
        await rig.AssertMirrorsAsync(rig.Sink, "tags");
        Assert.Equal([(await rig.ShowAsync("2"))!, (await rig.ShowAsync("1"))!], rig.Sink.Documents());
        Assert.Equal(["catalog", "tags"], Fold.Of(rig.Sink.Lines).Tables.Order());

        await rig.CaptureAsync("truncate products cascade; insert into products values (7, null, 'new')");
        Assert.Equal(["{'brand':null,'id':7,'name':'new','tags':[],'variants':[]}"], rig.Sink.Documents());
    }

    [Fact]
    public async Task A_change_is_not_confirmed_before_its_document_is_acknowledged()
    {
        await using var rig = await Shop.CreateAsync();
        await rig.CatchUpAsync();
        await rig.StartAsync();
        rig.Sink.Withhold();
        await rig.Db.ExecuteAsync("update brands set name = 'New'");
        await rig.ReceivedAsync(3);
        var commit = await rig.Db.WalEndAsync();
        await rig.NextStatusUpdateAsync();

        Assert.True(await rig.ConfirmedAsync() <= rig.Sink.Changes[^1].Position.Lsn);
        rig.Sink.Release();
        await rig.Until(async () => await rig.ConfirmedAsync() >= commit);
    }

    [Fact]
    public async Task A_document_waits_until_its_commit_is_visible()
    {
        await using var rig = await Rig.OnOwnServerAsync(Shop.Schema, "synchronous_commit = local", "synchronous_standby_names = absent");
        rig.Define(Shop.Catalog);
        rig.Options.Sinks[0].Tables = ["documents.catalog"];
        var plain = rig.AddSink("plain", "brands");
        await rig.CatchUpAsync();
        await rig.StartAsync();

        // The commit is in the log, and stays invisible while it waits for the standby.
        var commit = rig.Db.ExecuteAsync("set synchronous_commit = on", "update brands set name = 'New' where id = 1");
        await rig.Until(() => plain.Summary.Contains("update brands"));
        await rig.NextStatusUpdateAsync();
        await rig.Db.ExecuteAsync("select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'");
        await commit.InTime();
        await rig.ReceivedAsync(3);

        Assert.Contains("\"New\"", rig.Sink.Lines[2]);
    }

    [Fact]
    public async Task A_wide_change_is_confirmed_as_a_job_that_lets_others_pass_and_outlives_a_restart()
    {
        await using var rig = await Shop.CreateAsync(schema: Shop.Schema + Shop.ManyProducts(3000));
        await rig.CatchUpAsync();
        rig.Options.Source.SnapshotRowsPerSecond = 1;
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("update brands set name = 'Renamed' where id = 2");
        await rig.ReceivedAsync(3002 + 500);
        await rig.Db.ExecuteAsync("update products set name = 'meanwhile' where id = 1");
        await rig.SettleAsync();
        Assert.Contains("meanwhile", rig.Sink.Lines[^1]);
        Assert.Equal(500, Renamed());

        await rig.StopAsync();
        var job = Assert.Single((await rig.StatusAsync()).Snapshots);
        Assert.Equal(("documents.catalog", true), (job.Table, job.Fraction is > 0 and < 0.5));
        rig.Options.Source.SnapshotRowsPerSecond = 0;
        await rig.CatchUpAsync();
        Assert.Equal(3000, Renamed());
        Assert.Equal(3002 + 3001, rig.Sink.Count);

        int Renamed() => rig.Sink.Documents().Count(document => document.Contains("Renamed"));
    }

    [Fact]
    public async Task Rules_apply_to_a_document_and_a_mask_on_one_of_its_tables_is_not_bypassed()
    {
        await using var rig = await Shop.CreateAsync();
        rig.SetRules("{ 'rules': [{ 'tables': ['brands'], 'mask': { 'name': { 'constant': '-' } } }] }");
        await rig.FailsAsync(CdcErrorKind.Configuration, "hide the column \"name\" of public.brands");
        Assert.Equal(0, rig.Sink.Count);

        rig.Use(rig.Sink.Register("main"));
        rig.SetRules("""
            { 'tables': ['documents.catalog'], 'rules': [{ 'tables': ['brands'], 'excludeColumns': ['secret'] },
              { 'tables': ['documents.catalog'], 'columns': ['id', 'name'], 'mask': { 'name': { 'keepLast': 2 } }, 'where': { 'id': 1 } }] }
            """);
        await rig.CaptureAsync("update products set name = name || 's'");
        Assert.Equal(["{'id':1,'name':'****ls'}"], rig.Sink.Documents());
    }

    [Fact]
    public async Task A_backfill_sends_the_documents_that_meet_its_condition()
    {
        await using var rig = await Shop.CreateAsync();
        await rig.CatchUpAsync();
        await rig.BackfillAsync("documents.catalog", where: "name = 'rope'");
        await rig.CatchUpAsync();
        Assert.Equal([1, 2, 2], rig.Sink.Ids);

        await rig.BackfillAsync("documents.catalog", where: "name::int > 0");
        await rig.CatchUpAsync();
        Assert.Equal(1, rig.Log.Count("is given up"));

        await rig.BackfillAsync("documents.catalog", truncate: true);
        await rig.CatchUpAsync();
        Assert.Equal(["truncate catalog", "read catalog", "read catalog"], rig.Sink.Summary[3..]);
    }

    [Fact]
    public async Task Verify_finds_and_repairs_wrong_missing_and_extra_documents()
    {
        await using var rig = await Shop.CreateAsync(schema: Shop.Schema + Shop.ManyProducts(3));
        rig.Use(rig.Sqlite());
        rig.Options.Sinks[0].Tables = ["documents.catalog"];
        await rig.CatchUpAsync();
        var compared = new List<TableComparison>();
        Assert.True((await rig.Admin.VerifyAsync("index", onCompared: compared.AddRange).InTime()).IsOk);
        Assert.False(Assert.Single(compared).IsOnlyInSink);
        var right = Rows();
        Assert.Equal(5, right.Count);

        SqliteIndex.Run(rig.Cdc.Directory["search.db"], """
            update documents set row = replace(row, 'Sweden', 'Norway');
            delete from documents where row like '%rope%';
            update documents set key = replace(key, '100', '999'), row = replace(row, '100', '999') where row like '%p100%'
            """);
        Assert.False((await rig.VerifyAsync("index")).IsOk);
        await rig.VerifyAsync("index", repairs: true);

        Assert.Equal(right, Rows());
        Assert.True((await rig.VerifyAsync("index")).IsOk);

        List<string> Rows() => [.. SqliteIndex.Run(rig.Cdc.Directory["search.db"], "select row from documents").Order()];
    }

    [Fact]
    public async Task Documents_are_right_again_after_a_resync_a_reset_a_deleted_index_and_lost_state()
    {
        await using var rig = await Shop.CreateAsync(schema: Shop.Schema + Shop.ManyProducts(4));
        rig.Options.Sinks.Add(rig.Sqlite());
        rig.Options.Sinks[1].Tables = ["documents.catalog"];
        await rig.CatchUpAsync();

        await GapAsync(100);
        await rig.ResyncAsync();
        await RequireRightAsync(5);

        await GapAsync(101);
        await rig.Admin.ResetAsync();
        await RequireRightAsync(4);
        Assert.Equal(4, rig.Sink.Documents().Count);

        Array.ForEach(Directory.GetFiles(rig.Cdc.Directory.Root, "search.db*"), File.Delete);
        await RequireRightAsync(4);

        await GapAsync(102);
        rig.LoseState();
        await RequireRightAsync(3);

        async Task GapAsync(int id)
        {
            await rig.DropSlotAsync();
            await rig.Db.ExecuteAsync($"delete from products where id = {id}; update countries set name = 'after {id}'");
        }

        async Task RequireRightAsync(int count)
        {
            await rig.CatchUpAsync();
            var rows = SqliteIndex.Run(rig.Cdc.Directory["search.db"], "select row from documents").ConvertAll(Shop.Sorted);
            Assert.Equal(count, rows.Count);
            Assert.Contains(await rig.ShowAsync("1"), rows);
            Assert.Contains(await rig.ShowAsync("1"), rig.Sink.Documents());
        }
    }

    [Fact]
    public async Task Changes_that_the_stream_hides_or_that_DDL_has_outdated_still_reach_the_documents()
    {
        const string Schema = """
            create collation loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
            create type lang as enum ('en', 'de');
            create table pages (id int, lang lang, code text, primary key (id, lang));
            create table parts (id int, code text collate loose, qty int, in_stock bool generated always as (qty > 0) stored)
                partition by list (id);
            create table parts_1 partition of parts for values in (1);
            create table parts_2 partition of parts for values in (2);
            alter table parts replica identity full;
            alter table parts_1 replica identity full;
            alter table parts_2 replica identity full;
            alter table parts add primary key (id);
            insert into pages values (1, 'en', 'a'), (2, 'en', 'b'), (3, 'de', 'b');
            insert into parts values (1, 'A', 1), (2, 'A', 1);
            """;
        const string Document = """
            { 'name': 'catalog', 'table': 'pages', 'columns': [],
              'include': [{ 'name': 'parts', 'table': 'parts', 'on': { 'code': 'code' }, 'columns': ['id'], 'where': 'in_stock' }] }
            """;
        await using var rig = await Shop.CreateAsync(Document, Schema);

        await rig.CaptureAsync("update parts set qty = 0 where id = 1");
        Assert.Equal("{'id':1,'lang':'en','parts':[{'id':2}]}", rig.Sink.Documents()[0]);
        await rig.CaptureAsync("truncate parts_2");
        Assert.Equal("{'id':1,'lang':'en','parts':[]}", rig.Sink.Documents()[0]);
        await rig.CaptureAsync("delete from pages where id = 2", "alter table pages alter id type bigint");
        await rig.CaptureAsync("update pages set code = 'c' where id = 3", "alter type lang rename value 'de' to 'fr'");
        Assert.Equal(["{'id':1,'lang':'en','parts':[]}", "{'id':3,'lang':'fr','parts':[]}"], rig.Sink.Documents());
    }

    [Fact]
    public void A_row_that_changes_all_the_time_has_one_job_under_way_and_one_waiting()
    {
        var state = new DocumentState(SavedBackfillState.Empty);
        for (var commit = 1ul; commit < 50; commit++)
        {
            state.Add("sink", "catalog", new DocumentJob(Node: 1, Links: ["'7"]) { Cause = new Lsn(commit) });
            foreach (var job in state.Of("sink")["catalog"].Due().ToList())
                state.Replace("sink", "catalog", job.Id, job with { HasBegun = true });
        }

        Assert.Equal([true, false], state.Of("sink")["catalog"].Jobs.Select(job => job.HasBegun));
        Assert.Equal((false, true), (state.HasJobsFor("sink", upTo: new Lsn(0)), state.HasJobsFor("sink", upTo: new Lsn(1))));
    }

    [Fact]
    public async Task A_refused_document_becomes_one_dead_letter_and_the_others_arrive()
    {
        await using var rig = await Shop.CreateAsync();
        var letters = new List<string>();
        rig.Options.Sinks[0].DeadLetter = (change, _, _) =>
        {
            letters.Add(change.After!.Value.Get<string>("name")!);
            return default;
        };
        rig.Sink.OnWrite = batch => batch.Where(change => $"{change.After}".Contains("poison")).Select(change => change.Position).ToList()
            is [var refused, ..] ? throw new SinkException("Refused.") { Position = refused } : null;
        await rig.CaptureAsync("update products set name = case id when 1 then 'poison' else 'fine' end");

        Assert.Equal(["poison"], letters);
        Assert.Contains("fine", rig.Sink.Documents()[0]);
    }

    [Fact]
    public async Task A_new_column_and_a_new_definition_are_sent_to_every_document()
    {
        await using var rig = await Shop.CreateAsync();
        await rig.StartAsync();
        await rig.ReceivedAsync(2);
        await rig.Db.ExecuteAsync("alter table countries add zone text default 'north'");
        await rig.Until(() => rig.Sink.Documents()[1].Contains("'zone':'north'"));
        await rig.StopAsync();

        rig.Define("{ 'name': 'catalog', 'table': 'products', 'columns': ['name'], 'where': 'id = 2' }");
        await rig.CatchUpAsync();
        Assert.Equal(["{'id':2,'name':'rope'}"], rig.Sink.Documents());
    }

    [Fact]
    public async Task DDL_that_breaks_a_document_holds_up_only_its_sink_until_it_is_undone()
    {
        await using var rig = await Shop.CreateAsync();
        var plain = rig.AddSink("plain", "tags");
        await rig.StartAsync();
        await rig.ReceivedAsync(2);

        await rig.Db.ExecuteAsync("alter table brands rename name to title", "update tags set name = 'during'");
        await rig.Until(() => plain.Lines.Exists(line => line.Contains("during")));
        await rig.LoggedAsync("names the column \"name\"");
        await rig.Db.ExecuteAsync("update brands set title = 'Later'", "alter table brands rename title to name");

        await rig.Until(() => rig.Sink.Documents()[1] is var document && document.Contains("during") && document.Contains("Later"));
    }
}
