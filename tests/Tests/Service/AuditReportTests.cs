using System.Security.Cryptography;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Commands.Audit;

namespace CdcService.Tests;

/// <summary>The audit log's commands, on changes from a real server.</summary>
[Trait("Suite", "Once")]
public sealed class AuditReportTests
{
    private const string Hostile = "<script>document.title='run'</script><img src=x>";

    [Theory]
    [InlineData("=1+1", "\"'=1+1\"")]
    [InlineData(" @SUM(A1)", "\"' @SUM(A1)\"")]
    [InlineData("-5", "\"'-5\"")]
    [InlineData("\tx", "\"'\tx\"")]
    [InlineData("'x", "\"''x\"")]
    [InlineData("007", "\"'007\"")]
    [InlineData("1e5", "\"'1e5\"")]
    [InlineData("9007199254740993", "\"'9007199254740993\"")]
    [InlineData("3-4", "\"'3-4\"")]
    [InlineData("TRUE", "\"'TRUE\"")]
    [InlineData("a\",=b\n", "\"a\"\",=b\n\"")]
    [InlineData("", "\"\"")]
    [InlineData(null, "")]
    public void A_cell_is_never_a_formula_or_a_rounded_number(string? value, string cell) => Assert.Equal(cell, Csv.OfText(value));

    [Fact]
    public async Task A_log_is_queried_reported_erased_pruned_and_checked_by_an_auditor_without_secrets()
    {
        await using var rig = await Rig.CreateAsync("""
            create table people (id int primary key, name text); alter table people replica identity full;
            create table tally (n int); alter table tally replica identity full;
            insert into people values (1, 'Ann'), (2, 'SECRET'); insert into tally values (1), (1), (2)
            """);
        var cdc = rig.Cdc;
        WriteKeys(cdc);
        cdc.Environment["AUDIT_KEY"] = "a secret";
        var checkpoints = new { privateKey = "audit.pem" };
        rig.ConfigureProgram(
            new { type = "audit", directory = "audit", erasable = true, key = "${AUDIT_KEY}", retention = "7y", checkpoints },
            new { type = "audit", name = "table", connection = rig.Db.Url, erasable = true });
        await cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            $$"""
            select pg_logical_emit_message(true, 'cdc.context', '{"user":"ann","n":7,"xid":1,"odd":"\u0000\ud800","big":1e999999}');
            update people set name = '=1+1' where id = 1; insert into people values (3, $${{Hostile}}$$);
            delete from tally where ctid = '(0,1)'
            """);
        var between = await rig.Db.ScalarAsync<string>("select to_json(clock_timestamp()) #>> '{}'");
        await rig.Db.ExecuteAsync("update people set id = 4 where id = 2", "delete from people where id = 4", "truncate tally");
        await cdc.CatchUpAsync();

        Assert.Equal(3, await rig.Db.ScalarAsync<long>("""select count(*) from cdc.audit where context @> '{"user":"ann","n":"7"}'"""));
        Assert.StartsWith("OK: 11 record(s)", (await cdc.RunAsync("audit", "verify", "--sink", "table")).Output);
        Assert.Matches(
            """^record,time,.*\r\n7,\S+Z,"update","public.people","{""id"":1}",\d+,"{""user"":""ann"".*,"name","Ann","'=1\+1",\r\n$""",
            await RunAsync("log", "--context", "user=ann", "--context", "n=7", "--table", "people", "--limit", "1", "--csv"));
        Assert.Equal(
            $"\"id\",\"name\"\r\n\"1\",\"'=1+1\"\r\n\"2\",\"SECRET\"\r\n\"3\",\"{Hostile}\"\r\n",
            await RunAsync("as-of", "people", between, "--csv"));
        Assert.Equal("n=1\nn=2\n", await RunAsync("as-of", "tally", between));

        Assert.Equal(2, (await cdc.RunAsync("audit", "erase", "people", "2", "--reason", "Request 7", "--sink", "audit")).Code);
        Assert.StartsWith("Erased 3 record(s)", await RunAsync("erase", "people", "2", "--reason", "Request 7", "--by", "bob", "--yes"));
        await RunAsync("log", "--html", "report.html", "--public-key", "audit.pub");
        var page = await RenderAsync(cdc);
        Assert.Contains("<title>Audit log audit</title>", page);
        Assert.Matches("The log is intact.*Signed up to the last record", page);
        Assert.Contains("<th>name</th><td class=\"old\">Ann</td><td class=\"new\">=1+1</td>", page);
        Assert.Contains("erased by bob. The reason: Request 7", page);
        Assert.DoesNotMatch("<script|<img|SECRET", page);

        Assert.Contains("--archive is empty", (await cdc.RunAsync("audit", "prune", "--archive", "")).Errors);
        Assert.Contains("nothing was pruned", await RunAsync("prune"));
        Assert.Contains("were moved to", await RunAsync("prune", "--before", between, "--archive", "cold"));
        cdc.Environment.Remove("AUDIT_KEY");
        File.Delete(cdc.Directory["audit.pem"]);
        var verdict = JsonNode.Parse(await RunAsync("verify", "--public-key", "audit.pub", "--archive", "cold", "--json"))!;
        Assert.Equal((true, 1, (long)verdict["last"]!), ((bool)verdict["ok"]!, (int)verdict["first"]!, (long)verdict["signedUpTo"]!));
        Assert.Contains("The archive has records from 1", await RunAsync("verify", "--public-key", "audit.pub", "--directory", "cold"));

        async Task<string> RunAsync(params string[] arguments)
        {
            var (code, output, errors) = await cdc.RunAsync(["audit", .. arguments, "--sink", "audit"]);
            Assert.True(code == 0, output + errors);
            return output;
        }
    }

    [Fact]
    public async Task Killing_the_service_and_the_commands_at_random_moments_loses_no_change_and_breaks_nothing()
    {
        await using var rig = await Rig.CreateAsync();
        var cdc = rig.Cdc;
        WriteKeys(cdc);
        var checkpoints = new { privateKey = "audit.pem", interval = "50ms", file = "signed" };
        rig.ConfigureProgram(
            new { type = "audit", directory = "audit", erasable = true, segmentSize = "8KB", archive = "cold", checkpoints });
        await cdc.CatchUpAsync();
        var random = new Random(4);
        var written = 0;

        for (var round = 1; round <= 4; round++)
        {
            using var service = cdc.Start("run");
            await WriteAsync();
            await Wait.Until(() => Stored().Contains($"\"id\":{written},"));
            var now = await rig.Db.ScalarAsync<string>("select to_json(clock_timestamp()) #>> '{}'");
            string[] arguments = round % 2 == 1 ? ["erase", "items", "0", "--reason", "A request", "--yes"] : ["prune", "--before", now];
            using var command = cdc.Start(["audit", .. arguments, "--by", $"round {round}"]);
            await WriteAsync();

            // The removal begins once its record is in the log, and has some dozens of segments to go through.
            await Wait.Until(() => command.HasExited || Stored().Contains($"round {round}"));
            foreach (var process in new[] { command, service }.OrderBy(_ => random.Next()))
            {
                if (!process.HasExited)
                    process.Send(PosixSignalNumber.Kill);
                await process.ExitAsync();
            }
        }

        await cdc.CatchUpAsync();
        await cdc.RunAsync("audit", "erase", "items", "0", "--reason", "The last", "--yes");
        var check = await cdc.RunAsync("audit", "verify", "--public-key", "audit.pub", "--archive", "cold", "--checkpoints", "signed");
        Assert.True(check is (0, _, ""), $"{check}");
        var listed = (await cdc.RunAsync("audit", "log", "--table", "items", "--archive", "cold", "--json")).Output;
        var keys = Regex.Matches(listed, "\"key\":{\"id\":(\\d+)").Select(id => int.Parse(id.Groups[1].Value));
        Assert.Equal(Enumerable.Range(1, written), keys);
        Assert.Equal(written / 10, Regex.Count(listed, "\"digest\":"));

        // Row 0 is changed after every ten others, so that it has a record in each segment.
        async Task WriteAsync()
        {
            await rig.Db.ExecuteAsync($"""
                do $$ begin for n in {written / 10} .. {(written / 10) + 39} loop
                  insert into items values (0, 'SECRET') on conflict (id) do update set note = 'SECRET';
                  insert into items select generate_series(n * 10 + 1, n * 10 + 10);
                end loop; end $$
                """);
            written += 400;
        }

        string Stored()
        {
            try
            {
                return string.Concat(Directory.GetFiles(cdc.Directory["audit"], "*.jsonl").Order().TakeLast(60).SelectMany(cdc.Lines));
            }
            catch (FileNotFoundException)
            {
                return "";
            }
        }
    }

    [Fact]
    public async Task A_context_that_the_databases_encoding_cannot_hold_does_not_stop_its_table()
    {
        await using var rig = await Rig.CreateAsync(Rig.Items, "encoding 'LATIN1'");
        rig.Use(Sinks.BuiltInSinks.Audit("audit", new() { Connection = rig.Db.Url }));
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("""
            select pg_logical_emit_message(true, 'cdc.context', '{"user":"\u0141\u0000"}'); insert into items values (1, 'é')
            """);

        await rig.CatchUpAsync();

        Assert.Equal(@"\u0141\u0000", await rig.Db.ScalarAsync<string>("select context ->> 'user' from cdc.audit"));
        var log = (Sinks.Audit.AuditLog)rig.Options.Sinks[0].Reader!;
        Assert.Null((await log.VerifyAsync(new() { ChecksIndex = true }, default)).Problem);
    }

    private static void WriteKeys(CdcProgram cdc)
    {
        using var key = ECDsa.Create(ECCurve.NamedCurves.nistP256);
        File.WriteAllText(cdc.Directory["audit.pem"], key.ExportECPrivateKeyPem());
        File.WriteAllText(cdc.Directory["audit.pub"], key.ExportSubjectPublicKeyInfoPem());
    }

    private static Task<string> RenderAsync(CdcProgram cdc) => ChildProcess.RunAsync("chromium",
    [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
        "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND",
        .. Environment.IsPrivilegedProcess ? new[] { "--no-sandbox" } : [],
        $"--user-data-dir={cdc.Directory["browser"]}", "--dump-dom", new Uri(cdc.Directory["report.html"]).AbsoluteUri,
    ]).InTime();
}
