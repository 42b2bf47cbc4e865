using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Audit;
using static CdcService.Replication.Operation;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditErasureTests
{
    [Theory]
    [InlineData(false, 70001)]
    [InlineData(false, 70003)]
    [InlineData(true, 70003)]
    public async Task A_row_goes_under_all_its_keys_and_the_chain_and_earlier_checkpoints_still_verify(bool isTable, int key)
    {
        await using var rig = await AuditRig.CreateAsync(isTable, "secret", signs: true);
        await rig.WriteAsync((Insert, 70002, "an earlier row", null), (Delete, 70002, "", null), (Insert, 70001, "SECRET 1", null));
        await rig.InsertAsync(1, 20);
        await rig.PruneAsync(10, "cold");
        await rig.WriteAsync((Update, 70002, "SECRET 2", 70001), (Update, 70003, "SECRET 3", 70002), (Insert, 70002, "a later row", null));
        await rig.WriteAsync((Delete, 70003, "", null));
        Assert.Equal(["SECRET 3", null], await rig.HistoryAsync(70003));
        var head = (await rig.VerifyAsync()).Head;

        var result = await rig.EraseAsync(key);
        await rig.InsertAsync(21, 1);

        Assert.Equal((4, null, 0), (result.Records, result.Problem, result.Warnings.Count));
        Assert.DoesNotMatch(@"SECRET|\b7000[13]\b", await rig.EverythingAsync());
        Assert.Empty(await rig.HistoryAsync(70003));
        Assert.Equal(["an earlier row", null, "a later row"], await rig.HistoryAsync(70002, "cold"));
        await rig.CloseAsync();
        var copies = rig.Directory["checkpoints.jsonl"];
        var verdict = await rig.VerifyAsync(rig.Signed with { Head = head, Checkpoints = copies, Archives = [rig.Directory["cold"]] });
        Assert.Equal((null, 0), (verdict.Problem, verdict.Warnings.Count));
        Assert.EndsWith("of one row of public.items were erased by ann. The reason: A request", verdict.Notes[^1].Text);
        Assert.Null((await AuditLog.VerifyDirectoryAsync(rig.Directory["cold"], null, rig.Signed, default)).Verdict.Problem);
        Assert.Contains("Nothing was erased", (await Assert.ThrowsAsync<CdcException>(() => rig.EraseAsync(key))).Message);
    }

    [Fact]
    public async Task What_remains_of_equal_rows_differs_in_nothing_but_a_digest_that_a_guess_cannot_be_tested_against()
    {
        var remains = new List<JsonObject>();
        foreach (var note in new[] { "yes", "yes", "a much longer answer" })
        {
            await using var rig = await AuditRig.CreateAsync();
            await rig.WriteAsync((Insert, 1, note, null));
            var salt = (string)JsonNode.Parse((await rig.LinesAsync())[0])!["salt"]!;
            Assert.Contains("no delete of the row", Assert.Single((await rig.EraseAsync(1)).Warnings));
            Assert.DoesNotContain(salt, await rig.EverythingAsync());
            Assert.Equal(24, salt.Length);
            remains.Add(JsonNode.Parse((await rig.LinesAsync())[0])!.AsObject());
        }

        Assert.Equal(3, remains.Select(record => (string?)record["digest"]).Distinct().Count());
        remains.ForEach(record => Assert.True(record.Remove("digest") && record.Remove("hash")));
        Assert.Single(remains.Select(record => record.ToJsonString()).Distinct());
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_record_that_is_blanked_or_edited_without_cdc_is_tampering(bool isTable)
    {
        await using var rig = await AuditRig.CreateAsync(isTable, "secret");
        await rig.InsertAsync(1, 5);
        await rig.EraseAsync(1);
        await rig.CloseAsync();
        var lines = await rig.LinesAsync();

        await rig.ReplaceAsync([lines[0], AuditRig.Blanked(lines[1]), .. lines[2..]]);
        Assert.Contains("is record 2, whose values were removed, and no erasure record names it", await rig.ProblemAsync());
        Assert.NotNull((await rig.FindAsync(new("items") { Key = new("2") })).Result.Problem);
        await Assert.ThrowsAsync<CdcException>(() => rig.EraseAsync(3));
        await rig.ReplaceAsync(lines[..^1]);
        Assert.Contains("is record 1, whose values were removed", await rig.ProblemAsync());
        await rig.ReplaceAsync([lines[0], lines[1].Replace("note of 2", "note of 9"), .. lines[2..]]);
        Assert.Contains("is record 2, and does not match its hash", await rig.ProblemAsync());
    }

    [Theory]
    [InlineData(null)]
    [InlineData("secret")]
    public async Task A_log_is_switched_over_in_place_and_the_manuals_scripts_check_it(string? key)
    {
        await using var rig = await AuditRig.CreateAsync(key: key);
        rig.Options.Erasable = false;
        await rig.InsertAsync(1, 12);
        await rig.CloseAsync();
        Assert.Equal((await rig.VerifyAsync()).Head, await RunAsync(script: 0));
        Assert.Contains("Set \"erasable\": true", (await rig.EraseAsync(1)).Problem);

        rig.Options.Erasable = true;
        await rig.WriteAsync((Update, 1, "SECRET", null), (Update, 2, "é \"x\" ,\"xid\":1", null), (Truncate, 0, "", null));
        var result = await rig.EraseAsync(1);
        await rig.PruneAsync(2);

        Assert.Equal(1, result.Records);
        Assert.EndsWith("Only a prune removes them: cdc audit prune --before 2020-01-01T00:01:01Z.", result.Problem);
        Assert.DoesNotMatch(@"SECRET|note of 1\.", await rig.EverythingAsync());
        Assert.Equal((await rig.VerifyAsync()).Head, await RunAsync(script: 1));
        await rig.CloseAsync();
        await rig.ReplaceAsync((await rig.LinesAsync()).Select(line => line.Replace("é", "è")));
        await Assert.ThrowsAnyAsync<Exception>(() => RunAsync(script: 1));

        async Task<string> RunAsync(int script)
        {
            var output = await ChildProcess.RunAsync("python3", ["-c", AuditRig.Script("python", script)], start =>
            {
                start.WorkingDirectory = rig.Directory.Root;
                start.Environment["AUDIT_KEY"] = key;
            });
            return output.Trim();
        }
    }

    [Fact]
    public async Task Dead_letters_lose_the_row_and_still_ask_for_its_table()
    {
        await using var rig = await AuditRig.CreateAsync();
        await rig.WriteAsync((Insert, 70001, "SECRET", null), (Update, 70002, "SECRET", 70001));
        var letters = new DeadLetterDirectory(rig.Directory["dead"], "hook", new JsonFormat());
        await KeepAsync(Synthetic.Inserts(70001, 1, "SECRET"));
        letters.Read().ForEach(letters.MarkReplayed);
        await KeepAsync(Synthetic.Inserts(70002, 1, "SECRET"));
        await KeepAsync(Synthetic.Inserts(5, 1, "another row"));

        // This one has the id of the row's first change, and a key that its sink's rules have masked.
        await KeepAsync(Synthetic.Inserts(1, 1, "SECRET"));

        Assert.Equal(3, (await rig.EraseAsync(70002, letters)).Letters);
        Assert.DoesNotMatch(@"SECRET|\b7000[12]\b", await rig.EverythingAsync());
        Assert.Equal([0, 1, 0], letters.Read().Select(letter => letter.Damage.Keys.Length));
        Assert.All(letters.Read(), letter => Assert.Equal("\"public\".\"items\"", letter.Damage.Table));

        ValueTask KeepAsync(ChangeBatch batch) => letters.KeepAsync(batch[0], new SinkException($"{batch[0].After} is refused"), default);
    }

    [Theory]
    [InlineData(false, false)]
    [InlineData(false, true)]
    [InlineData(true, false)]
    public async Task An_erasure_that_was_cut_short_is_reported_and_completed(bool isTable, bool byTheService)
    {
        await using var rig = await AuditRig.CreateAsync(isTable);
        await rig.WriteAsync((Insert, 1, "SECRET", null), (Update, 2, "SECRET", 1), (Delete, 2, "", null));
        await rig.CloseAsync();
        var before = await rig.LinesAsync();
        await rig.EraseAsync(1);
        var after = await rig.LinesAsync();
        await rig.ReplaceAsync([after[0], .. before[1..], after[^1]]);

        var verdict = await rig.VerifyAsync();
        Assert.Equal((null, "The erasure of record 4 is not complete"), (verdict.Problem, verdict.Warnings.Single().Split('.')[0]));
        if (byTheService)
            await rig.OpenAsync();
        else
            Assert.Contains("is now complete. Record 4,", (await rig.EraseAsync(1)).Warnings[0]);
        await Wait.Until(async () => (await rig.LinesAsync()).SequenceEqual(after));
    }

    [Fact]
    public async Task An_archive_that_has_moved_is_named_and_can_be_erased_where_it_is()
    {
        await using var rig = await AuditRig.CreateAsync();
        await rig.WriteAsync((Insert, 1, "SECRET", null), (Delete, 1, "", null), (Insert, 2, "", null));
        await rig.PruneAsync(2, "cold");
        Directory.Move(rig.Directory["cold"], rig.Directory["colder"]);

        Assert.Contains($"{rig.Directory["cold"]} is not there", Assert.Single((await rig.EraseAsync(1)).Warnings));
        rig.Options.Archive = rig.Directory["colder"];
        Assert.Equal(1, (await rig.EraseAsync(1)).Records);
        Assert.DoesNotContain("SECRET", await rig.EverythingAsync());
        Assert.Null(await rig.ProblemAsync(new() { Archives = [rig.Options.Archive] }));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Erasures_prunes_and_checks_run_beside_a_writer_and_no_change_is_lost(bool isTable)
    {
        await using var rig = await AuditRig.CreateAsync(isTable, "secret", signs: true);
        rig.Options.SegmentBytes = 20_000;
        rig.Options.Checkpoints!.Interval = TimeSpan.FromMilliseconds(20);
        await rig.InsertAsync(1, 50);
        var written = 50;

        var removing = Task.Run(async () =>
        {
            for (var round = 1; round <= 5; round++)
            {
                await rig.EraseAsync(Volatile.Read(ref written) - round);
                await rig.PruneAsync(round * 9, "cold");
                Assert.Null(await rig.ProblemAsync());
            }
        });
        while (!removing.IsCompleted && written < 3000)
        {
            await rig.InsertAsync(written + 1, 10);
            Interlocked.Add(ref written, 10);
            await rig.HistoryAsync(written);
        }

        await removing;
        await rig.CloseAsync();
        var (entries, result) = await rig.FindAsync(new("items") { Archives = [rig.Directory["cold"]] });
        Assert.Equal((null, 5), (result.Problem, entries.Count(entry => entry.IsErased)));
        Assert.Equal(Enumerable.Range(1, written).Select(xid => (uint?)xid), entries.Select(entry => entry.Xid));
        Assert.Null(await rig.ProblemAsync(rig.Signed with { Checkpoints = rig.Directory["checkpoints.jsonl"] }));
    }
}
