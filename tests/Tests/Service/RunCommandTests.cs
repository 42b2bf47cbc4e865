using System.Text.Json.Nodes;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class RunCommandTests
{
    [Theory]
    [InlineData(PosixSignalNumber.Terminate)]
    [InlineData(PosixSignalNumber.Interrupt)]
    public async Task A_signal_under_load_drains_confirms_and_exits_0_and_a_restart_repeats_nothing(PosixSignalNumber signal)
    {
        await using var rig = await Rig.CreateAsync("create table items (id serial primary key)");
        rig.ConfigureProgram();
        await rig.Cdc.CatchUpAsync();
        await File.WriteAllTextAsync(rig.Cdc.Directory["load.sql"], "insert into items select from generate_series(1, 50)");

        using (rig.Db.StartPgbench("-n", "-T", "120", "-R", "200", "-f", rig.Cdc.Directory["load.sql"]))
        {
            // A shell's background job inherits an ignored SIGINT, which env undoes.
            using var service = new ChildProcess(
                "env", ["--default-signal=INT", rig.Cdc.Executable, "run", "--config", rig.Cdc.ConfigPath]);
            await Wait.Until(() => rig.Cdc.Lines().Count > 5000);
            service.Send(signal);
            Assert.Equal(0, await service.ExitAsync());
            Assert.True(await rig.ConfirmedAsync() >= Lsn.Parse((string)JsonNode.Parse(rig.Cdc.Lines()[^1])!["lsn"]!));
        }

        await rig.Db.Until("select count(*) = 0 from pg_stat_activity where application_name = 'pgbench' and datname = current_database()");
        await rig.Cdc.CatchUpAsync();
        Assert.Equal(await rig.Db.ScalarAsync<long>("select count(*) from items"), rig.Cdc.Lines().Count);
        Assert.Null(await Fold.Of(rig.Cdc.Lines()).DifferenceAsync(rig.Db, "items"));
    }

    [Fact]
    public async Task Data_goes_to_stdout_and_logs_to_stderr_and_a_closed_pipe_acknowledges_nothing()
    {
        await using var rig = await Rig.CreateAsync();
        rig.ConfigureProgram(new { type = "stdout" });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");

        using var closed = new ChildProcess(
            "bash",
            ["-o", "pipefail", "-c", "\"$0\" run --until-caught-up --config \"$1\" | true", rig.Cdc.Executable, rig.Cdc.ConfigPath]);
        Assert.Equal(1, await closed.ExitAsync());
        var (code, output, errors) = await rig.Cdc.RunAsync("run", "--until-caught-up");

        Assert.Equal((0, 1), (code, (int)JsonNode.Parse(output)!["key"]!["id"]!));
        Assert.Contains("Streaming", errors);
    }

    [Fact]
    public async Task Kcat_reads_what_the_Kafka_sink_wrote()
    {
        await using var rig = await Rig.CreateAsync();
        using var kafka = KafkaCluster.RealOrStandIn();
        var topic = $"cdc-test-{Guid.NewGuid():N}";
        await kafka.CreateTopicAsync(topic, 1);
        rig.ConfigureProgram(
            new { type = "kafka", bootstrapServers = kafka.BootstrapServers, topic },
            new { type = "file", path = "changes.jsonl" });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1, 'é')", "delete from items");
        await rig.Cdc.CatchUpAsync();

        string[] arguments = ["-C", "-b", kafka.BootstrapServers, "-t", topic, "-e", "-q", "-Z", "-f", "%k %h %s\\n"];
        var output = await ChildProcess.RunAsync("kcat", arguments).InTime();

        var lines = rig.Cdc.Lines();
        Assert.Equal(Record(lines[0], lines[0]) + Record(lines[1], lines[1]) + Record(lines[1], "NULL"), output);

        static string Record(string line, string value) => $"{{\"id\":1}} id={JsonNode.Parse(line)!["id"]} {value}\n";
    }

    [Fact]
    public async Task An_unprepared_server_gives_the_fix()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            $"{Rig.Items}; create role plain login; create role reader login replication; grant select on items to reader",
            "wal_level = replica");
        await AssertFailsAsync(rig.Db.Url, 1, "ALTER SYSTEM SET wal_level = logical");
        await rig.Db.ExecuteAsync("alter system set wal_level = logical", "alter system set max_replication_slots = 1");
        await rig.Server.StopAsync();
        await AssertFailsAsync(rig.Db.Url, 1, "that the server is running");
        await rig.Server.StartAgainAsync();

        await AssertFailsAsync(rig.Db.Url + "x", 2, "Check the database name");
        await AssertFailsAsync(rig.Db.UrlAt(rig.Server.Port, "nobody:hunter2"), 2, "Check the user");
        await AssertFailsAsync(rig.Db.UrlAt(rig.Server.Port, "plain"), 1, "REPLICATION;");
        await AssertFailsAsync(rig.Db.UrlAt(rig.Server.Port, "reader"), 1, "OWNER TO");
        await rig.Db.ExecuteAsync("select pg_create_physical_replication_slot('other')");
        await AssertFailsAsync(rig.Db.Url, 1, "raise max_replication_slots");

        async Task AssertFailsAsync(string connection, int expected, string fix)
        {
            rig.Options.Source.Connection = connection;
            rig.ConfigureProgram();
            var (code, _, errors) = await rig.Cdc.RunAsync("run");
            Assert.Contains(fix, errors);
            Assert.DoesNotMatch("hunter2|   at ", errors);
            Assert.Equal(expected, code);
        }
    }

    [Theory]
    [InlineData("", "Required command")]
    [InlineData("run --nope", "--nope")]
    [InlineData("run", "There is no cdc.json")]
    public async Task Wrong_usage_exits_2(string arguments, string message)
    {
        using var cdc = new CdcProgram();

        var (code, output, errors) = await cdc.RunAsync(arguments.Split(' ', StringSplitOptions.RemoveEmptyEntries));

        Assert.Equal((2, ""), (code, output));
        Assert.Contains(message, errors);
    }
}
