using System.Text.Json.Nodes;

namespace CdcService.Tests;

public sealed class OperatorCommandTests
{
    private const string Leftovers = "select (select count(*) from pg_publication) "
        + "+ (select count(*) from pg_replication_slots where database = current_database())";

    [Fact]
    public async Task Init_doctor_run_status_and_teardown_take_a_new_user_from_nothing_to_nothing()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table bag (n int); create publication theirs");
        rig.Cdc.Environment["CDC_SOURCE__SLOT"] = rig.Slot;
        Assert.Equal(0, (await rig.Cdc.RunAsync("init", rig.Db.UrlAt(rig.Server.Port, "postgres:hunter2"))).Code);
        Assert.DoesNotContain("hunter2", File.ReadAllText(rig.Cdc.ConfigPath));
        Assert.Equal(2, (await rig.Cdc.RunAsync("init", rig.Db.Url)).Code);

        var (code, output, _) = await rig.Cdc.RunAsync("doctor");
        Assert.Equal(0, code);
        Assert.Contains("ALTER TABLE public.bag REPLICA IDENTITY FULL;", output);
        Assert.Equal(1, await rig.Db.ScalarAsync<long>(Leftovers));
        Assert.Equal("cdc.json", Path.GetFileName(Assert.Single(Directory.GetFileSystemEntries(rig.Cdc.Directory.Root))));

        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 1000)");
        var status = JsonNode.Parse((await rig.Cdc.RunAsync("status", "--json")).Output)!;
        Assert.Equal(("stopped", "copy"), ((string?)status["state"], (string?)status["sinks"]![0]!["name"]));
        var lagBytes = (long)status["lagBytes"]!;
        Assert.True(lagBytes > 50_000 && (double)status["lagSeconds"]! > 0 && (long)status["retainedWalBytes"]! >= lagBytes, $"{status}");

        Assert.Equal(2, (await rig.Cdc.RunAsync("teardown")).Code);
        Assert.Equal(0, (await rig.Cdc.RunAsync("teardown", "--yes")).Code);
        Assert.Equal((1, false), (await rig.Db.ScalarAsync<long>(Leftovers), Directory.Exists(rig.Cdc.Directory[".cdc"])));
    }

    [Fact]
    public async Task The_doctor_names_every_fault_at_once_with_its_fix()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            $"{Rig.Items}; create role plain login", "wal_level = replica", "max_replication_slots = 0");
        var closed = PostgresServer.FreePort();
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, "plain");
        rig.ConfigureProgram(
            new { type = "file", path = "cdc.json/x" },
            new { type = "webhook", url = $"http://127.0.0.1:{closed}/hunter2" },
            new { type = "kafka", bootstrapServers = $"127.0.0.1:{closed}" },
            new { type = "opensearch", url = $"http://u:hunter2@127.0.0.1:{closed}" },
            new { type = "notify" });

        var (code, output, _) = await rig.Cdc.RunAsync("doctor", "--json");

        var failures = output.Split('\n', StringSplitOptions.RemoveEmptyEntries)
            .Select(line => JsonNode.Parse(line)!)
            .Where(finding => (string?)finding["result"] == "failure")
            .ToList();
        Assert.Equal(1, code);
        Assert.Equal(
            ["wal_level", "slots", "replication", "publication", "tables", "sink file", "sink webhook", "sink kafka", "sink opensearch"],
            failures.Select(finding => (string?)finding["check"]));
        Assert.All(
            ["wal_level = logical", "max_replication_slots = 10", "REPLICATION;", "GRANT CREATE ON DATABASE", "GRANT SELECT ON"],
            fix => Assert.Contains(fix, output));
        Assert.DoesNotContain("hunter2", output);
    }

    [Theory]
    [Trait("Suite", "Once")]
    [InlineData("")]
    [InlineData("ignore_startup_parameters = options")]
    public async Task The_doctor_finds_a_real_PgBouncer_in_the_way(string setting)
    {
        await using var rig = await Rig.CreateAsync();
        var port = PostgresServer.FreePort();
        await File.WriteAllTextAsync(rig.Cdc.Directory["users"], "\"postgres\" \"\"\n");
        await File.WriteAllTextAsync(
            rig.Cdc.Directory["bouncer.ini"],
            $"[databases]\n* = host=127.0.0.1 port={rig.Server.Port} user=postgres\n"
            + $"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{setting}\n");
        var program = File.Exists("/usr/sbin/pgbouncer") ? "/usr/sbin/pgbouncer" : "pgbouncer";
        string[] asUser = Environment.IsPrivilegedProcess ? ["-u", "nobody"] : [];
        using var bouncer = new ChildProcess(program, [.. asUser, rig.Cdc.Directory["bouncer.ini"]]);
        await bouncer.LoggedAsync("process up");
        rig.Options.Source.Connection = rig.Db.UrlAt(port);
        rig.ConfigureProgram();

        var (code, output, _) = await rig.Cdc.RunAsync("doctor");

        Assert.Equal(1, code);
        Assert.Contains("A connection pooler, such as PgBouncer", output);
    }

    [Fact]
    public async Task Tail_prints_JSON_when_piped_and_leaves_nothing_behind_even_after_a_kill()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table other (id int primary key); insert into items values (1)");
        using (var killed = rig.Cdc.Start("tail", rig.Db.Url))
            await killed.LoggedAsync("Streaming");
        await rig.Db.Until(
            $"select ({Leftovers}) = 2 and not exists "
            + "(select from pg_stat_activity where application_name like 'cdc_tail%' and datname = current_database())");

        using var tail = rig.Cdc.Start("tail", rig.Db.Url, "--table", "items");
        await tail.LoggedAsync("Streaming");
        await rig.Db.ExecuteAsync("insert into other values (1)", "insert into items values (2)");
        await Wait.Until(() => tail.Output.EndsWith('\n'));
        tail.Send(PosixSignalNumber.Terminate);

        Assert.Equal(2, (int)JsonNode.Parse(await tail.SucceedAsync())!["key"]!["id"]!);
        await rig.Db.Until($"select ({Leftovers}) = 0");
        Assert.Empty(Directory.GetFileSystemEntries(rig.Cdc.Directory.Root));
    }

    [Fact]
    [Trait("Suite", "Once")]
    public async Task On_a_terminal_tail_colours_what_changed_and_escapes_control_characters()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; alter table items replica identity full; insert into items values (1, 'a')");
        using var terminal = new ChildProcess("script", ["-qec", $"exec '{rig.Cdc.Executable}' tail {rig.Db.Url}", "/dev/null"], start =>
        {
            start.Environment["TERM"] = "xterm";
            start.Environment["NO_COLOR"] = "";
        })
        {
            EndsWithDescendants = true,
        };
        await Wait.Until(() => terminal.Output.Contains("Streaming"));

        await rig.Db.ExecuteAsync(@"update items set note = e'\x1b[2J\nb'");

        await Wait.Until(() => terminal.Output.Contains("\e[33mnote=a→\\u001B[2J\\u000Ab\e[0m"));
        Assert.DoesNotContain("\e[2J", terminal.Output);
    }

    [Theory]
    [InlineData("--version", 0, "0.1.0")]
    [InlineData("--help", 0, "Examples:\n  cdc tail")]
    [InlineData("audit history --help", 0, "Examples:\n  cdc audit history orders")]
    [InlineData("plugins", 0, "webhook")]
    [InlineData("run postgres://u:hunter2@h/d", 2, "Unrecognized")]
    public async Task Help_has_examples_and_an_error_repeats_no_password(string arguments, int expected, string text)
    {
        using var cdc = new CdcProgram();

        var (code, output, errors) = await cdc.RunAsync(arguments.Split(' '));

        Assert.Equal(expected, code);
        Assert.Contains(text, output + errors);
        Assert.DoesNotContain("hunter2", output + errors);
    }
}
