using CdcService.Replication.PgOutput;
using CdcService.Replication.Transactions;
using static CdcService.Tests.Wire;

namespace CdcService.Tests;

public sealed class LargeTransactionTests
{
    private const string StreamEarly = "logical_decoding_work_mem = 64kB";

    [Fact]
    [Trait("Suite", "Core")]
    public async Task Streamed_transactions_with_savepoints_aborts_and_ddl_give_the_events_of_unstreamed_ones()
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; create table other (id int primary key)", StreamEarly);
        rig.Options.SpoolMemoryBytes = 100_000;
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        await rig.StartAsync();
        await rig.Db.ExecuteAsync($"select pg_copy_logical_replication_slot('{rig.Slot}', 'unstreamed')");
        await using var first = await rig.Db.OpenAsync();
        await using var second = await rig.Db.OpenAsync();
        await using var aborted = await rig.Db.OpenAsync();

        await first.RunAsync($"begin; {Rows(1)}; savepoint a; {Rows(2)}; savepoint b; {Rows(3)}; release b");
        await second.RunAsync(
            "begin; insert into other select generate_series(1, 3000); alter table other add n int; "
            + "insert into other select generate_series(3001, 6000), 7");
        await aborted.RunAsync($"begin; {Rows(4)}");
        await rig.Db.ExecuteAsync("insert into items values (0)");
        await rig.ReceivedAsync(1);
        await first.RunAsync(
            $"rollback to a; {Rows(5)}; savepoint c; savepoint d; {Rows(6)}; release d; {Rows(7)}; release c; "
            + $"savepoint e; {Rows(8)}; rollback to e");
        await aborted.RunAsync("rollback");
        await rig.SettleAsync();
        Assert.Equal(1, rig.Sink.Count);
        await second.RunAsync("commit");
        await first.RunAsync("""select pg_logical_emit_message(true, 'cdc.context', '"late"'); commit""");
        await rig.Db.ExecuteAsync("insert into other values (0, 0)");
        await rig.SettleAsync();
        await rig.StopAsync();

        await rig.AssertMirrorsAsync(rig.Sink, "items");
        await rig.Db.Until($"select stream_txns >= 3 from pg_stat_replication_slots where slot_name = '{rig.Slot}'");
        var streamed = rig.Sink.Lines;
        rig.Options.Source.Slot = "unstreamed";
        rig.Options.StateDirectory = rig.Cdc.Directory["second"];
        rig.Options.Source.Connection += "?options=-c%20logical_decoding_work_mem%3D1GB";
        await rig.CatchUpAsync();
        Assert.Equal(streamed, rig.Sink.Lines.Skip(streamed.Count));
    }

    [Fact]
    [Trait("Suite", "Core")]
    public async Task A_message_that_was_rolled_back_with_its_savepoint_is_not_delivered()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rig.Items, StreamEarly);
        await rig.StartAsync();
        await using var writer = await rig.Db.OpenAsync();

        await writer.RunAsync(
            "begin; select pg_logical_emit_message(true, 'kept', ''); "
            + $"savepoint a; select pg_logical_emit_message(true, 'undone', ''); {Rows(1)}");
        await rig.Db.ExecuteAsync("insert into items values (0)");
        await rig.ReceivedAsync(1);
        await writer.RunAsync("rollback to a; insert into items values (1); commit");

        await rig.SettleAsync();
        Assert.Equal([null, "kept", null], rig.Sink.Changes.Select(change => change.MessagePrefix));
        Assert.Equal(1, rig.Log.Count("is read again whole"));
    }

    [Fact]
    [Trait("Suite", "Core")]
    public async Task An_open_transaction_is_sent_again_after_a_reconnect_and_arrives_once()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rig.Items, StreamEarly);
        await rig.StartAsync();
        await using var writer = await rig.Db.OpenAsync();
        await writer.RunAsync($"begin; {Rows(1)}");
        await rig.Db.ExecuteAsync("insert into items values (0)");
        await rig.SettleAsync();

        await rig.Db.ExecuteAsync("select pg_terminate_backend(pid) from pg_stat_replication");
        await writer.RunAsync($"{Rows(2)}; commit");
        await rig.SettleAsync();

        Assert.Equal((6001, 2), (rig.Sink.Count, rig.Log.Count("Streaming")));
        await rig.AssertMirrorsAsync(rig.Sink, "items");
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    [Trait("Suite", "Core")]
    public async Task Prepared_transactions_arrive_at_their_commit_across_restarts_and_never_after_a_rollback(bool twoPhase)
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; create publication cdc for table items", StreamEarly);
        await rig.Db.ExecuteAsync($"select pg_create_logical_replication_slot('{rig.Slot}', 'pgoutput', false, {twoPhase})");
        rig.Options.Source.Snapshot = SnapshotMode.Never;

        await rig.CaptureAsync(
            Prepare("small", "insert into items values (1)"),
            Prepare("large", Rows(1)),
            Prepare("undone", "insert into items values (2)"),
            "insert into items values (3)");
        Assert.Equal([3], rig.Sink.Ids);
        await rig.CaptureAsync("commit prepared 'small'");
        Assert.Equal([3, 1], rig.Sink.Ids);
        await rig.CaptureAsync("rollback prepared 'undone'", "commit prepared 'large'");

        Assert.Equal(3002, rig.Sink.Count);
        await rig.AssertMirrorsAsync(rig.Sink, "items");
        Assert.True(await rig.ConfirmedAsync() > rig.Sink.Changes[^1].Position.Lsn);

        static string Prepare(string name, string sql) => $"begin; {sql}; prepare transaction '{name}'";
    }

    [Fact]
    public async Task A_spool_that_cannot_be_written_is_a_clear_error_and_loses_nothing()
    {
        await using var rig = await Rig.CreateAsync();
        rig.ConfigureProgram(new { type = "stdout" });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items select g, repeat('x', 1000) from generate_series(1, 20000) g");

        // A limit on file size fails a write as a full disk does. The runtime's own double-mapped memory counts against it.
        const string Script = "trap '' XFSZ; ulimit -f 4096; "
            + "DOTNET_EnableWriteXorExecute=0 exec \"$0\" run --until-caught-up --config \"$1\"";
        using var limited = new ChildProcess("bash", ["-c", Script, rig.Cdc.Executable, rig.Cdc.ConfigPath]);
        Assert.Equal((1, ""), (await limited.ExitAsync(), limited.Output));
        Assert.Contains("set spool.directory", limited.Errors);

        Assert.Equal(20000, (await rig.Cdc.RunAsync("run", "--until-caught-up")).Output.Count(c => c == '\n'));
        Assert.Empty(Directory.GetFiles(rig.Options.StateDirectory, "spool*"));
    }

    [Fact]
    public void An_abort_of_an_unknown_transaction_and_an_empty_one_are_harmless_and_a_change_without_its_relation_is_refused()
    {
        using var assembler = new TransactionAssembler(new SpoolSpace("unused", long.MaxValue), default);

        Assert.Null(assembler.Accept(Of('A', 5, 5)));
        Assert.Null(assembler.Accept(Of('A', 5, 6)));
        assembler.Accept(Of('B', 10L, 0L, 7));
        var empty = assembler.Accept(Of('C', '\0', 10L, 20L, 0L))!.Value;

        Assert.Equal((new Lsn(20), false), (empty.EndLsn, empty.Transaction!.TryRead(out _, out _, out _)));
        assembler.Accept(Of('B', 20L, 0L, 8));
        Assert.Throws<PgOutputException>(() => assembler.Accept(Of('I', 9, 'N', (short)0)));
    }

    private static string Rows(int block) =>
        $"insert into items select g, repeat('x', 100) from generate_series({block}0001, {block}3000) g";
}
