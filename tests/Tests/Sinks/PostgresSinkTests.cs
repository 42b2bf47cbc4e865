using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.SinkContract;
using CdcService.Replication.Storage;
using CdcService.Testing;

namespace CdcService.Tests;

/// <summary>What the postgres sink promises of rows, transactions and its position.</summary>
[Trait("Suite", "Once")]
public sealed class PostgresSinkTests
{
    [Fact]
    public async Task It_passes_the_conformance_suite()
    {
        await using var trial = await ReplicaTrial.CreateAsync();
        var target = trial.Target;
        await SinkConformance.RunAsync(new()
        {
            Open = trial.Sink.OpenAsync,
            Read = async () =>
            {
                var notes = await target.ColumnAsync<string>("select note from items order by id");
                return notes.Select((note, index) => (index + 1, note));
            },
            Break = async () =>
            {
                await target.ExecuteAsync("alter table items add constraint broken check (false) not valid");
                return () => target.ExecuteAsync("alter table items drop constraint broken");
            },
            Backup = async () =>
            {
                await target.ExecuteAsync("create table kept as table items; create table kept_position as table cdc.replica_position");
                return () => target.ExecuteAsync(
                    "delete from items; insert into items table kept;"
                    + " delete from cdc.replica_position; insert into cdc.replica_position table kept_position");
            },
        });
    }

    [Fact]
    public async Task Every_type_and_name_arrives_exactly_and_damage_is_repaired()
    {
        const string Odd = "\"S.1\".\"a'; \"\"b\\ @c $1\"";
        string[] tables = ["awkward", "loose", Odd, "nothing", "unused"];
        await using var trial = await ReplicaTrial.CreateAsync($"""
            {TestDatabase.Script("values.sql")}
            create table loose (like awkward); alter table loose replica identity full;
            insert into loose table awkward; insert into loose table awkward;
            create schema "S.1"; create type "S.1".span as range (subtype = float8); create domain "S.1".feeling as mood;
            create table unused (id int primary key); create table nothing (); insert into nothing default values;
            create table {Odd} (
                "k'ey" char(3), home address, feeling "S.1".feeling, spans "S.1".span_multirange, moods mood[], mask bit(3), cost money,
                short varchar(2)[], place point, page xml, tiny "char", whole unused, primary key (home, "k'ey"));
            insert into {Odd} values (
                'a', ('x', 1, null), 'sad', '{"{[1.5,2)}"}', '{"{happy}"}', '101', 1.5, '{"{ab}"}', '(1,2)', '<a/>', 'x', row(1));
            """);
        trial.Rig.Options.Source.Tables = ["*.*"];
        await trial.ApplyAsync();
        await trial.AssertEqualAsync(tables);

        await trial.ApplyAsync(
            "update awkward set id = id + 10",
            "update awkward set words = words || e'\\r\\n\\\\.\\n' || repeat('é', 300000)",
            "insert into awkward (id, words) values (20, '\\.'), (21, '\\N')",
            "delete from loose where ctid in (select min(ctid) from loose group by id); update loose set big = 1 where id = 3",
            $"update {Odd} set \"k'ey\" = 'b'; update {Odd} set tiny = 'y'");
        await trial.AssertEqualAsync(tables);
        Assert.True((await trial.Rig.VerifyAsync("copy")).IsOk);

        await trial.Target.ExecuteAsync(
            "delete from awkward where id = 12; update awkward set big = 0 where id = 13; insert into awkward (id) values (99)",
            $"insert into loose (id) values (5); insert into {Odd} values ('c', ('y', 2, null))");
        Assert.False((await trial.Rig.VerifyAsync("copy")).IsOk);
        Assert.True((await trial.Rig.VerifyAsync("copy", repairs: true)).IsOk);
        await trial.AssertEqualAsync(tables);
    }

    [Fact]
    public async Task A_transaction_larger_than_the_buffer_is_one_commit_though_rules_leave_out_its_end()
    {
        await using var trial = await ReplicaTrial.CreateAsync($"{Rig.Items}; create table skipped (like items including all)");
        trial.Sink.Tables = ["items"];
        trial.Sink.BatchBytes = 64 * 1024;
        trial.Sink.BufferBytes = 128 * 1024;
        await trial.Rig.StartAsync();

        await trial.Source.ExecuteAsync("""
            insert into items select g, md5(g::text) from generate_series(1, 8000) g;
            update items set id = -id where id % 3 = 0; delete from items where id % 5 = 0;
            insert into skipped table items
            """);
        await trial.ConvergedAsync("items");

        Assert.Equal(1, await trial.Target.ScalarAsync<long>("select count(distinct xmin::text) from items"));
        Assert.Equal(0, await trial.Target.ScalarAsync<long>("select count(*) from cdc.replica_parts"));
    }

    [Fact]
    public async Task The_beginning_of_a_transaction_is_durable_and_unseen_and_only_the_last_writer_can_end_it()
    {
        await using var trial = await ReplicaTrial.CreateAsync();
        await using var deposed = await OpenAsync();
        await deposed.DeliverAsync(Part(lsn: 1, id: 1, ends: true));
        await deposed.DeliverAsync(Part(lsn: 2, id: 2, ends: false));
        await deposed.DeliverAsync(Part(lsn: 2, id: 3, ends: false));
        Assert.Equal([1], await IdsAsync());

        await using var successor = await OpenAsync();
        await Assert.ThrowsAnyAsync<Npgsql.NpgsqlException>(() => deposed.DeliverAsync(Part(lsn: 2, id: 4, ends: true)));
        Assert.Equal([1], await IdsAsync());
        await successor.DeliverAsync(Part(lsn: 2, id: 4, ends: true));
        Assert.Equal([1, 2, 3, 4], await IdsAsync());

        // The next transaction ends one whose end mark was lost.
        await successor.DeliverAsync(Part(lsn: 3, id: 5, ends: false));
        await successor.DeliverAsync(Part(lsn: 4, id: 6, ends: false));
        Assert.Equal([1, 2, 3, 4, 5], await IdsAsync());

        // A rewrite in the target causes a gap. The parts up to its bookmark stay, and the changes after it come again.
        await successor.DeliverAsync(Part(lsn: 4, id: 7, ends: false));
        await trial.Target.ExecuteAsync("vacuum full items");
        await using var refilled = (IBookmarkSink)await trial.Sink.OpenAsync(default);
        Assert.Equal(Bookmark.Unknown, await refilled.ReadBookmarkAsync(Synthetic.History, [Synthetic.Table()], default));
        await refilled.RecordGapAsync(new Bookmark(Synthetic.History, new Position(new Lsn(4), 6, 1)), "", default);
        await refilled.DeliverAsync(Part(lsn: 4, id: 8, ends: true));
        Assert.Equal([1, 2, 3, 4, 5, 6, 8], await IdsAsync());

        await refilled.DeliverAsync(Part(lsn: 5, id: 9, ends: false));
        await trial.Target.ExecuteAsync("delete from cdc.replica_parts");
        await using var third = (IBookmarkSink)await trial.Sink.OpenAsync(default);
        Assert.Equal(Bookmark.Unknown, await third.ReadBookmarkAsync(Synthetic.History, [], default));

        Task<List<int>> IdsAsync() => trial.Target.ColumnAsync<int>("select id from items order by id");

        async Task<ISink> OpenAsync()
        {
            var sink = (IBookmarkSink)await trial.Sink.OpenAsync(default);
            await sink.ReadBookmarkAsync(Synthetic.History, [], default);
            return sink;
        }

        static ChangeBatch Part(ulong lsn, int id, bool ends)
        {
            var buffer = new ChangeBuffer();
            buffer.Add(Synthetic.Table(), new Position(new Lsn(lsn), id), id);
            var changes = new PooledList<Change>();
            changes.Add(new Change(buffer, 0) { EndsTransaction = ends });
            return new ChangeBatch(changes, 1, new BatchOrigin("", Synthetic.History, new Lease()));
        }
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Random_changes_give_the_same_tables_under_the_same_constraints(bool isOrdinaryRole)
    {
        const string Schema = """
            create table parents (id int primary key, seat int unique, body text, count int);
            alter table parents alter body set storage external;
            create table children (parent int references parents on update cascade on delete cascade, n int, primary key (parent, n));
            create table notes (id int primary key, next int references notes on delete cascade);
            create table tallies (n int, note json); alter table tallies replica identity full; create index on tallies (n);
            """;
        await using var trial = await ReplicaTrial.CreateAsync(Schema, isOrdinaryRole ? "" : Schema);
        if (isOrdinaryRole)
            await trial.ConnectAsOwnerAsync(Schema);
        await trial.ApplyAsync();

        var random = new Random(isOrdinaryRole ? 1 : 2);
        await trial.ApplyAsync([.. Enumerable.Range(0, 500).Select(Step)]);

        await trial.AssertEqualAsync("parents", "children", "notes", "tallies");
        Assert.True(await trial.Source.ScalarAsync<bool>("select exists (table children) and exists (table tallies)"));
        Assert.True(await trial.Target.ScalarAsync<bool>("select bool_and(convalidated) from pg_constraint"));
        Assert.Equal(0, trial.Rig.Log.Count("Warning: The sink"));

        string Step(int step)
        {
            var a = random.Next(12);
            var b = random.Next(12);
            return random.Next(14) switch
            {
                _ when step == 100 => "truncate parents, children, tallies",
                0 or 1 => $"insert into parents values ({a}, {step}, repeat('{step}', 3000), 0) on conflict do nothing",
                2 => $"update parents set count = count + 1 where id <= {a}",
                3 => $"update parents set id = {b} where id = {a} and not exists (select from parents where id = {b})",
                4 => $"""
                    do $$ declare x int := (select seat from parents where id = {a}); y int := (select seat from parents where id = {b});
                    begin update parents set seat = null where id = {a}; update parents set seat = x where id = {b};
                          update parents set seat = y where id = {a}; end $$
                    """,
                5 => $"delete from parents where id = {a}",
                6 => $"insert into children select id, {b} from parents where id >= {a} on conflict do nothing",
                7 or 8 => $"insert into tallies values ({a % 3}, '{b % 2}'), (nullif({a % 3}, 0), '{b % 2}')",
                9 => $"update tallies set n = {b % 3} where ctid = (select ctid from tallies offset {a} limit 1)",
                10 or 11 => $"insert into notes values ({a}) on conflict do nothing; insert into notes values ({b}, {a})"
                    + $" on conflict (id) do update set next = {a}",
                12 => $"delete from notes where id = {a}; insert into notes values ({a})",
                _ => $"delete from tallies where ctid = (select ctid from tallies offset {a} limit 1)",
            };
        }
    }

    [Fact]
    public async Task A_target_that_was_restored_truncated_or_emptied_is_refilled()
    {
        await using var trial = await ReplicaTrial.CreateAsync($"{Rig.Items}; insert into items values (1, 'a'), (2, 'b')");
        await trial.ApplyAsync();
        await trial.Target.ExecuteAsync("create table kept as table items; create table kept_position as table cdc.replica_position");
        await trial.ApplyAsync("delete from items where id = 1; insert into items values (3, 'c')");
        await trial.Rig.StartAsync();

        string[] damages =
        [
            "delete from items; insert into items table kept;"
            + " delete from cdc.replica_position; insert into cdc.replica_position table kept_position",
            "truncate items",
        ];
        foreach (var (index, damage) in damages.Index())
        {
            await trial.Source.ExecuteAsync($"insert into items values ({20 + index}, 'before')");
            await trial.ConvergedAsync("items");
            await trial.Target.ExecuteAsync(damage);
            await trial.Source.ExecuteAsync($"insert into items values ({10 + index}, 'after')");
            await trial.ConvergedAsync("items");
        }

        await trial.Rig.StopAsync();
        await trial.Target.ExecuteAsync("drop table items; drop schema cdc cascade");
        await trial.ApplyAsync();
        await trial.AssertEqualAsync("items");
    }

    [Fact]
    public async Task A_refused_row_stops_the_sink_without_its_value_or_becomes_a_dead_letter_even_from_a_stored_part()
    {
        await using var trial = await ReplicaTrial.CreateAsync(targetSchema: "create table items (id int primary key, note int)");
        trial.Sink.BatchBytes = 16 * 1024;
        trial.Sink.BufferBytes = 16 * 1024;
        await trial.ApplyAsync();
        await trial.Source.ExecuteAsync(
            "insert into items select g, case g when 7 then 'secret' else g::text end from generate_series(1, 4000) g");

        var error = await trial.Rig.FailsAsync(CdcErrorKind.Failure, "refuses the insert of a row of public.items");
        Assert.DoesNotContain("secret", error.ToString());
        Assert.Equal(0, await trial.Target.ScalarAsync<long>("select count(*) from items"));
        Assert.True(await trial.Target.ScalarAsync<bool>("select exists (table cdc.replica_parts)"));

        var letters = new List<string>();
        trial.Sink.DeadLetter = (change, _, _) =>
        {
            letters.Add($"{change.After}");
            return default;
        };
        await trial.ApplyAsync();
        Assert.Equal(["""{"id":7,"note":"secret"}"""], letters);
        Assert.Equal(3999, await trial.Target.ScalarAsync<long>("select count(*) from items"));
    }

    [Fact]
    public async Task A_target_that_loses_the_beginning_of_a_transaction_is_compared_only_after_its_end()
    {
        await using var trial = await ReplicaTrial.CreateAsync(targetSchema: "create table items (id int primary key, note int)");
        trial.Sink.BatchBytes = 16 * 1024;
        trial.Sink.BufferBytes = 16 * 1024;
        await trial.ApplyAsync();
        await trial.Source.ExecuteAsync("insert into items select g, 'text' from generate_series(1, 4000) g");
        await trial.Rig.FailsAsync(CdcErrorKind.Failure, "refuses the insert");

        // The stored parts are lost. The trigger then holds back the rest of the transaction.
        await trial.Target.ExecuteAsync("""
            alter table items alter note type text; delete from cdc.replica_parts; create table gate ();
            create function pass() returns trigger language plpgsql
                as $$ begin if not exists (table gate) then raise serialization_failure; end if; return new; end $$;
            create trigger pass before insert on items for each row execute function pass();
            alter table items enable always trigger pass
            """);
        trial.Rig.Start();
        await trial.Rig.Until(() => trial.Rig.Log.Count("The sink copy failed") >= 4);
        Assert.Equal(0, trial.Rig.Log.Count("Comparing the sink"));
        await trial.Target.ExecuteAsync("insert into gate default values");
        await trial.ConvergedAsync("items");
        Assert.Equal(1, trial.Rig.Log.Count("Comparing the sink"));
    }

    [Fact]
    public async Task A_keyless_row_is_not_doubled_by_a_cascade_and_a_deferrable_key_is_warned_of()
    {
        const string Schema = """
            create table parents (id int primary key);
            create table children (parent int references parents on update cascade on delete set null, n int);
            alter table children replica identity full;
            """;
        await using var trial = await ReplicaTrial.CreateAsync(
            $"{Schema} create table seats (id int primary key deferrable); alter table seats replica identity full");
        await trial.ConnectAsOwnerAsync(Schema);
        await trial.ApplyAsync();
        await trial.ApplyAsync(
            "insert into parents values (1), (2); insert into children values (1, 1), (1, 1), (2, 2), (2, 3)",
            "insert into seats values (1), (2), (3)");
        await trial.ApplyAsync(
            "update parents set id = 5 where id = 1",
            "delete from parents where id = 2; update children set n = 4 where n = 3",
            "update seats set id = id + 1");

        await trial.AssertEqualAsync("parents", "children");
        Assert.Equal(1, trial.Rig.Log.Count("deletes a row of public.seats"));
        Assert.True((await trial.Rig.VerifyAsync("copy", repairs: true)).IsOk);
        await trial.AssertEqualAsync("seats");
    }
}
