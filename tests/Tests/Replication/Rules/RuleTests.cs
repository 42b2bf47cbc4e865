using System.Security.Cryptography;
using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication.Operations;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class RuleTests
{
    private const string Users =
        "create table users (id int primary key, email text, card text, pin text, active bool, score numeric, bio text)";

    private const string Large = "(select string_agg(md5(g::text), '') from generate_series(1, 300) g)";

    [Fact]
    public async Task Columns_are_dropped_renamed_and_masked_alike_in_key_before_and_after_and_in_snapshots()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Users}; alter table users replica identity full; insert into users values (1, 'a@x', '4111222233334444', '1234', true)");
        rig.SetRules("""
            { 'rules': [{ 'tables': 'users', 'excludeColumns': ['active', 'score', 'bio'], 'rename': { 'id': 'userId' },
                          'mask': { 'id': { 'hashKey': 'sixteen letters!' }, 'email': { 'constant': 'hidden' },
                                    'card': { 'keepLast': 4 }, 'pin': { 'keepLast': 4 } } }] }
            """);

        await rig.CaptureAsync("update users set email = null", "delete from users");

        var key = $"\"userId\":\"{Convert.ToHexStringLower(HMACSHA256.HashData("sixteen letters!"u8, "1"u8))}\"";
        var old = $$"""{{{key}},"email":"hidden","card":"****4444","pin":"****"}""";
        var now = $$"""{{{key}},"email":null,"card":"****4444","pin":"****"}""";
        Assert.Equal([$"read {{{key}}}  {old}", $"update {{{key}}} {old} {now}", $"delete {{{key}}} {now} "], Describe(rig));
    }

    [Theory]
    [InlineData("default", "read 1, update 2, delete 1, delete 3, delete 2, delete 3")]
    [InlineData("full", "read 1, insert 2, delete 1, delete 2")]
    public async Task A_row_that_leaves_a_condition_becomes_a_delete_and_one_that_enters_comes_whole(string identity, string expected)
    {
        await using var rig = await Rig.CreateAsync(
            $"{Users}; alter table users replica identity {identity}; "
            + $"insert into users (id, active, score, bio) values (1, true, 10, null), (2, true, 9.99, {Large}), (3, null, 50, null)");
        rig.SetRules("{ 'rules': [{ 'tables': 'users', 'where': { 'active': true, 'score': { 'ge': 10 }, 'email': [null, 'x'] } }] }");
        await rig.CaptureAsync(
            "update users set score = 100 where id = 2",
            "update users set active = false where id = 1",
            "update users set score = 51 where id = 3",
            "insert into users values (4)");

        await rig.CaptureAsync("delete from users where id in (2, 3)");

        Assert.Equal(expected, string.Join(", ", rig.Sink.Events.Select(change => $"{change["op"]} {change["key"]!["id"]}")));
        Assert.Equal(9600, ((string)rig.Sink.Events[1]["after"]!["bio"]!).Length);
        Assert.All(rig.Sink.Changes.Where(change => change.Operation == Operation.Delete), change => Assert.Null(change.After));
    }

    [Fact]
    public async Task Operations_origins_messages_and_updates_of_other_columns_are_skipped_and_transactions_still_end()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Users}; alter table users replica identity full; {Rig.Items}; create table logs (id int primary key)");
        rig.SetRules("""
            { 'excludeTables': 'logs', 'excludeOperations': 'truncate', 'excludeOrigins': 'copy_*', 'messages': 'app.*',
              'rules': [{ 'tables': 'users', 'onlyIfChanged': 'email' }, { 'tables': 'items', 'operations': ['insert'] }] }
            """);

        var changes = await rig.CaptureAsync(
            "insert into users values (1); update users set score = 1; update users set email = 'x'; "
            + "insert into items values (1); delete from items; insert into logs values (1); truncate users",
            "select pg_logical_emit_message(true, 'app.a', ''), pg_logical_emit_message(true, 'other', '')",
            $"select pg_replication_origin_create('copy_{rig.Slot}')",
            $"select pg_replication_origin_session_setup('copy_{rig.Slot}')",
            "insert into items values (2)");

        Assert.Equal(["insert users", "update users", "insert items", "message "], rig.Sink.Summary);
        Assert.Equal([false, false, true, true], changes.Select(change => change.EndsTransaction));
    }

    [Theory]
    [InlineData("'tables': 'users', 'mask': { 'emial': { 'constant': '' } }", "names the column \"emial\"")]
    [InlineData("'tables': 'user', 'excludeColumns': 'pin'", "The pattern user in a rule")]
    [InlineData("'tables': 'users', 'rename': { 'pin': 'card' }", "two columns")]
    [InlineData("'tables': 'users', 'where': { 'active': { 'ne': 'yes' } }", "a value of another type")]
    public async Task A_rule_that_does_not_fit_is_refused_before_anything_is_created(string rule, string message)
    {
        await using var rig = await Rig.CreateAsync(Users);
        rig.SetRules($"{{ 'rules': [{{ {rule} }}] }}");

        await rig.FailsAsync(CdcErrorKind.Configuration, message);

        Assert.Equal(0, await rig.Db.ScalarAsync<long>("select count(*) from pg_publication"));
    }

    [Fact]
    public async Task Renaming_a_table_keeps_its_masks_and_renaming_a_masked_column_stops_the_sink()
    {
        await using var rig = await Rig.CreateAsync(Users);
        rig.SetRules("{ 'rules': [{ 'tables': 'users', 'mask': { 'pin': { 'constant': 'x' } } }] }");
        await rig.CaptureAsync("alter table users rename to people", "insert into people (id, pin) values (1, 'SECRET')");
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("alter table people rename pin to code", "insert into people (id, code) values (2, 'SECRET')");

        await rig.FailsAsync(CdcErrorKind.Failure, "names the column \"pin\"");
        Assert.Contains("insert people", rig.Sink.Summary);
        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines));
    }

    [Fact]
    public async Task A_masked_value_appears_in_no_output_state_dead_letter_or_log_and_verify_follows_the_rules()
    {
        await using var rig = await Rig.CreateAsync(
            "create table users (email text primary key, card text, n int); alter table users replica identity full; "
            + "insert into users values ('SECRET1', 'SECRET2', 1), ('SECRET3', '', -1)");
        await using var web = await WebServer.StartAsync();
        web.AnswerWith(_ => 422);
        var mask = new { email = new { hashKey = "sixteen letters!" }, card = new { keepLast = 1 } };
        var rules = new[] { new { tables = "users", mask, where = new { n = new { gt = 0 } } } };
        rig.ConfigureProgram(
            new { type = "file", path = "changes.jsonl", rules },
            new { type = "audit", directory = "audit", rules },
            new { type = "sqlite", path = "search.db", rules },
            new { type = "stdout", format = "debezium", rules },
            new { type = "webhook", url = web.Url, deadLetters = "dead", rules });
        rig.Cdc.Environment["CDC_LOG__LEVEL"] = "debug";
        var seen = new StringBuilder();
        await RunAsync(0, "run", "--until-caught-up");
        await rig.Db.ExecuteAsync("insert into users values ('SECRET4', 'SECRET5', 2)", "update users set email = 'SECRET6' where n = 1");
        await RunAsync(0, "run", "--until-caught-up");
        await RunAsync(0, "verify", "--sink", "sqlite");
        await RunAsync(0, "replay", "--sink", "webhook");
        await File.WriteAllLinesAsync(rig.Cdc.Directory["changes.jsonl"], rig.Cdc.Lines().Take(1));
        seen.AppendJoin('\n', Directory.GetFiles(rig.Cdc.Directory[".cdc"]).Select(File.ReadAllText));
        await RunAsync(1, "verify", "--sink", "file");
        await RunAsync(0, "verify", "--sink", "file", "--repair");
        await RunAsync(0, "verify", "--sink", "file");

        seen.AppendJoin('\n', Directory.GetFiles(rig.Cdc.Directory.Root, "*", SearchOption.AllDirectories).Select(File.ReadAllText));
        seen.AppendJoin('\n', web.Requests.Select(request => request.Text));
        Assert.Contains("****5", seen.ToString());
        Assert.DoesNotContain("SECRET", seen.ToString());

        async Task RunAsync(int expected, params string[] arguments)
        {
            var (code, output, errors) = await rig.Cdc.RunAsync(arguments);
            Assert.True(code == expected, output + errors);
            seen.Append(output).Append(errors);
        }
    }

    [Fact]
    public async Task Repair_removes_a_row_that_the_source_has_and_the_rules_no_longer_pass()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'a'), (2, 'b')");
        rig.ConfigureProgram(new { type = "sqlite", path = "search.db" });
        await rig.Cdc.CatchUpAsync();
        var rules = new[] { new { tables = "items", where = new { note = "a" } } };
        rig.ConfigureProgram(new { type = "sqlite", path = "search.db", rules });

        Assert.Contains("extra   public.items id=2", (await rig.Cdc.RunAsync("verify", "--repair")).Output);

        Assert.Contains("1 matching, 0 missing, 0 stale, 0 extra", (await rig.Cdc.RunAsync("verify")).Output);
    }

    private static IEnumerable<string> Describe(Rig rig) =>
        rig.Sink.Events.Select(change => $"{change["op"]} {Json(change["key"])} {Json(change["before"])} {Json(change["after"])}");

    private static string? Json(JsonNode? node) => node?.ToJsonString();

    [Fact]
    public async Task A_corrected_rule_also_fits_the_changes_from_before_a_column_was_renamed_or_added()
    {
        await using var rig = await Rig.CreateAsync(Users);
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            "insert into users (id, pin) values (1, 'SECRET')",
            "alter table users rename pin to code; alter table users add ssn text",
            "insert into users (id, code, ssn) values (2, 'SECRET', 'SECRET')");
        rig.SetRules("{ 'rules': [{ 'tables': 'users', 'mask': { 'code': { 'constant': 'x' } }, 'excludeColumns': 'ssn' }] }");
        await rig.CatchUpAsync();

        Assert.Equal("x", (string?)rig.Sink.Events[0]["after"]!["pin"]);
        Assert.Equal(2, rig.Sink.Summary.Count(change => change == "insert users"));
        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines));
    }

    [Fact]
    public async Task A_mask_stays_with_a_column_whose_name_is_taken_and_with_a_detached_partition_and_a_reset_does_not_lift_it()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Users} partition by range (id); create table early partition of users default; "
            + "insert into users (id, pin) values (1, 'SECRET')");
        rig.SetRules("{ 'rules': [{ 'tables': 'users', 'mask': { 'pin': { 'constant': 'x' } } }] }");
        await rig.CaptureAsync("alter table users detach partition early");
        await rig.CaptureAsync(
            "alter table early rename pin to old_pin; alter table early add pin text",
            "alter table users rename to people");
        await StartOver.ResetAsync(rig.Options, rig.Log, default);
        await rig.FailsAsync(CdcErrorKind.Configuration, "The pattern users in a rule");

        Assert.Contains(rig.Sink.Events, change => (string?)change["table"] == "early" && (string?)change["after"]?["old_pin"] == "x");
        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines));
    }

    [Fact]
    public async Task Times_and_UUIDs_in_a_condition_match_however_they_are_spelt()
    {
        await using var rig = await Rig.CreateAsync("create table visits (id int primary key, at timestamptz, who uuid)");
        rig.SetRules(
            "{ 'rules': [{ 'tables': 'visits', "
            + "'where': { 'at': { 'ge': '2026-01-01T02:00:00+02:00' }, 'who': 'AAAAAAAA-0000-0000-0000-000000000000' } }] }");
        await rig.CaptureAsync(
            "insert into visits select g, timestamptz '2026-01-01 00:00Z' + g * interval '0.5 s', "
            + "'aaaaaaaa-0000-0000-0000-000000000000' from generate_series(-1, 1) g");

        Assert.Equal([0, 1], rig.Sink.Ids);
    }

    [Fact]
    public async Task A_backfill_misses_no_row_that_is_moved_by_an_update_which_the_rules_skip()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items select g, repeat('x', 500) from generate_series(1, 600) g");
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.Options.Source.SnapshotRowsPerSecond = 400;
        rig.SetRules("{ 'excludeOperations': 'update' }");
        await rig.StartAsync();
        await rig.BackfillAsync("items");
        await rig.ReceivedAsync(1);
        await rig.Db.ExecuteAsync("update items set note = note");

        await rig.ConvergedAsync("items");
    }

    [Fact]
    public async Task A_sink_that_skips_reads_is_never_emptied_for_a_copy()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        rig.SetRules("{ 'excludeOperations': 'read' }");
        await rig.CaptureAsync("insert into items values (2)");
        await rig.BackfillAsync("items", truncate: true);
        await rig.CatchUpAsync();

        Assert.Equal(["insert items"], rig.Sink.Summary);
        Assert.Equal(1, rig.Log.Count("may keep stale rows"));
    }
}
