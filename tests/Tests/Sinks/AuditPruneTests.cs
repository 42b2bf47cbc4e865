using CdcService.Sinks.Audit;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Storage;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditPruneTests
{
    [Theory]
    [InlineData(false, null)]
    [InlineData(false, "secret")]
    [InlineData(true, "secret")]
    public async Task What_remains_verifies_and_answers_and_an_archive_verifies_alone_and_against_the_log(bool isTable, string? key)
    {
        await using var rig = await AuditRig.CreateAsync(isTable, key);
        await rig.InsertAsync(1, 40);
        var all = await rig.LinesAsync();

        Assert.Null(await rig.PruneAsync(1, "cold"));
        Assert.StartsWith("The records 1 to 12,", await rig.PruneAsync(13, "cold"));
        await rig.InsertAsync(41, 5);
        Assert.StartsWith("The records 13 to 29,", await rig.PruneAsync(30, "cold"));
        await rig.InsertAsync(46, 1);

        Assert.Equal(all[29..], (await rig.LinesAsync())[..11]);
        Assert.Equal(all[..29], Directory.GetFiles(rig.Directory["cold"], "*.jsonl").Order().SelectMany(File.ReadLines));
        Assert.Equal((null, (30, 48)), Summary(await rig.VerifyAsync()));
        Assert.Equal((null, (1, 48)), Summary(await rig.VerifyAsync(new() { Archives = [rig.Directory["cold"]] })));
        Assert.Equal((null, (1, 29)), Summary(await AloneAsync(rig, "cold")));
        Assert.Equal(["note of 30."], await rig.HistoryAsync(30));
        Assert.Empty(await rig.HistoryAsync(29));
        Assert.Equal(["note of 29."], await rig.HistoryAsync(29, "cold"));
        Assert.Contains("The first 29 record(s), from before 2020-01-01", (await rig.FindAsync(new("items"))).Result.Notices.Single());
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_log_that_was_pruned_whole_keeps_its_place_in_the_stream(bool isTable)
    {
        await using var rig = await AuditRig.CreateAsync(isTable, "secret", signs: true);
        await rig.InsertAsync(1, 10);
        var bookmark = (await rig.VerifyAsync()).End;

        await rig.PruneAsync(100_000_000);
        await rig.CloseAsync();

        Assert.Contains("cdc.prune", Assert.Single(await rig.LinesAsync()));
        Assert.Null(await rig.PruneAsync(100_000_000));
        Assert.Equal(bookmark, await ((IBookmarkSink)await rig.OpenAsync()).ReadBookmarkAsync(Synthetic.History, [], default));
        await rig.InsertAsync(11, 1);
        await rig.CloseAsync();
        rig.Options.Key = null;
        Assert.Null(await rig.ProblemAsync(rig.Signed));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_removal_that_cdc_did_not_make_is_found_and_never_covered_by_a_prune(bool isTable)
    {
        await using var rig = await AuditRig.CreateAsync(isTable, "secret");
        await rig.InsertAsync(1, 20);
        await rig.PruneAsync(6);
        await rig.CloseAsync();
        var lines = await rig.LinesAsync();

        foreach (var rest in new List<string>[] { lines[1..], lines[..^1], [lines[0], .. lines[2..]] })
        {
            await rig.ReplaceAsync(rest);
            Assert.Contains("records were removed or moved", await rig.ProblemAsync());
            Assert.NotNull((await rig.FindAsync(new("items") { Key = new("20") })).Result.Problem);
            Assert.Contains("The log is damaged", (await Assert.ThrowsAsync<CdcException>(() => rig.PruneAsync(15))).Message);
            Assert.Equal(rest, await rig.LinesAsync());
        }

        await rig.ReplaceAsync([lines[0], AuditRig.Blanked(lines[1]), .. lines[2..]]);
        Assert.Contains("no erasure record names it", (await Assert.ThrowsAsync<CdcException>(() => rig.PruneAsync(15))).Message);
    }

    [Fact]
    public async Task A_made_up_prune_record_outside_the_chain_explains_no_removal()
    {
        await using var rig = await AuditRig.CreateAsync(key: "secret");
        await rig.InsertAsync(1, 10);
        await rig.CloseAsync();
        var lines = await rig.LinesAsync();
        await rig.PruneAsync(6);
        var note = (await rig.LinesAsync())[^1];

        await rig.ReplaceAsync([note]);
        await File.WriteAllLinesAsync(new SegmentFiles(rig.Options.Directory!).PathOf(6), lines[5..]);

        Assert.Contains("no prune record in its chain says so", await rig.ProblemAsync());
    }

    [Fact]
    public async Task An_archive_that_lost_a_whole_prune_or_has_an_unsigned_part_before_a_hole_is_found()
    {
        await using var rig = await AuditRig.CreateAsync();
        await rig.InsertAsync(1, 20);
        await rig.PruneAsync(4, "cold");
        await rig.PruneAsync(8);
        await rig.CloseAsync();
        rig.Sign();
        await rig.PruneAsync(12, "cold");
        var request = new VerifyRequest { Archives = [rig.Directory["cold"]] };
        Assert.StartsWith("4 pruned record(s) between", (await rig.VerifyAsync(request)).Warnings.Single());

        var (alone, _) = await AuditLog.VerifyDirectoryAsync(rig.Directory["cold"], null, rig.Signed, default);
        Assert.Contains("No signature covers the records up to 3", alone.Problem);
        var manifest = rig.Directory["cold/archive.log"];
        await File.WriteAllLinesAsync(manifest, (await File.ReadAllLinesAsync(manifest))[..1]);
        File.Delete(new SegmentFiles(rig.Directory["cold"]).PathOf(8));
        Assert.Contains("lacks the records 8 to 11", await rig.ProblemAsync(request));
    }

    [Fact]
    public async Task Damage_to_an_archive_and_the_archive_of_another_log_are_found()
    {
        await using var rig = await AuditRig.CreateAsync();
        await using var other = await AuditRig.CreateAsync();
        foreach (var each in new[] { rig, other })
        {
            await each.InsertAsync(1, 40);
            await each.PruneAsync(11, "cold");
            await each.PruneAsync(31, "cold");
        }

        var files = Directory.GetFiles(rig.Directory["cold"]).Order().ToList();
        foreach (var file in files)
        {
            var lines = await File.ReadAllLinesAsync(file);
            foreach (var damaged in new[] { lines[1..], lines[..^1], [.. lines.Select(line => line.Replace("2020", "2021"))] })
            {
                await File.WriteAllLinesAsync(file, damaged);
                Assert.NotNull((await AloneAsync(rig, "cold")).Problem);
            }

            await File.WriteAllLinesAsync(file, lines);
        }

        Assert.Null((await AloneAsync(rig, "cold")).Problem);
        Assert.Contains("does not vouch for", await rig.ProblemAsync(new() { Archives = [other.Directory["cold"]] }));
        var refusal = await Assert.ThrowsAsync<CdcException>(() => rig.PruneAsync(35, other.Directory["cold"]));
        Assert.Contains("is the archive of another log", refusal.Message);
        await Assert.ThrowsAsync<CdcException>(() => rig.PruneAsync(35, other.Options.Directory));
        await Assert.ThrowsAsync<CdcException>(() => rig.PruneAsync(35, "audit/old"));
    }

    [Fact]
    public async Task An_archive_whose_prune_record_was_pruned_is_linked_through_the_archives_in_between()
    {
        await using var rig = await AuditRig.CreateAsync(signs: true);
        await rig.InsertAsync(1, 10);
        await rig.PruneAsync(6, "first");
        await rig.PruneAsync(8);
        await rig.InsertAsync(11, 1);
        await rig.PruneAsync(100_000_000, "second");

        Assert.Contains("archives in between", await rig.ProblemAsync(new() { Archives = [rig.Directory["first"]] }));
        Assert.Null(await rig.ProblemAsync(rig.Signed with { Archives = [rig.Directory["second"], rig.Directory["first"]] }));
        var (alone, _) = await AuditLog.VerifyDirectoryAsync(rig.Directory["first"], null, rig.Signed, default);
        Assert.Equal((null, 5), (alone.Problem, alone.SignedUpTo));
    }

    [Theory]
    [InlineData("before the archive lists it")]
    [InlineData("before the first delete")]
    [InlineData("between two deletes")]
    [InlineData("before the rename")]
    public async Task A_prune_that_was_cut_short_leaves_a_sound_log_and_is_completed_at_the_next_start(string moment)
    {
        await using var rig = await AuditRig.CreateAsync();
        await rig.InsertAsync(1, 40);
        await rig.CloseAsync();
        var before = rig.Segments.ToDictionary(path => path, File.ReadAllBytes);
        await rig.PruneAsync(20, "cold");
        var after = rig.Segments;
        var done = await rig.LinesAsync();

        var straddling = before.Keys.Last(path => SegmentFiles.FirstOf(path) < 20);
        File.Move(after[0], straddling);
        foreach (var path in moment == "before the rename" ? [] : before.Keys.Where(path => SegmentFiles.FirstOf(path) < 20))
            await File.WriteAllBytesAsync(path, before[path]);
        if (moment == "between two deletes")
            File.Delete(before.Keys.First());
        if (moment == "before the archive lists it")
            await File.WriteAllTextAsync(rig.Directory["cold/archive.log"], "");

        var verdict = await rig.VerifyAsync();
        Assert.Equal((null, moment == "before the rename" ? 0 : 1), (verdict.Problem, verdict.Warnings.Count));
        Assert.Equal(["note of 20."], await rig.HistoryAsync(20));
        await rig.OpenAsync();
        await Wait.Until(() => rig.Segments.SequenceEqual(after));
        await rig.CloseAsync();
        Assert.Equal(done, await rig.LinesAsync());
        Assert.Null(await rig.ProblemAsync(new() { Archives = [rig.Directory["cold"]] }));
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task The_service_prunes_by_its_retention_while_it_writes(bool isTable)
    {
        await using var rig = await AuditRig.CreateAsync(isTable);
        await rig.InsertAsync(1, 30);
        await rig.CloseAsync();
        rig.Options.Retention = DateTime.UtcNow - AuditRig.TimeOf(20).AddSeconds(-58);
        rig.Options.Archive = rig.Directory["cold"];

        var written = 30;
        await Wait.Until(async () =>
        {
            await rig.InsertAsync(++written, 1);
            return rig.Log.Count("The audit log was pruned. The records 1 to 19,") == 1;
        });
        await rig.InsertAsync(++written, 1);

        var verdict = await rig.VerifyAsync(new() { Archives = [rig.Options.Archive] });
        Assert.Equal((null, written + 1), (verdict.Problem, verdict.Records));
    }

    private static (string?, (long, long)) Summary(AuditVerdict verdict) => (verdict.Problem, verdict.Range);

    private static async Task<AuditVerdict> AloneAsync(AuditRig rig, string archive) =>
        (await AuditLog.VerifyDirectoryAsync(rig.Directory[archive], rig.Options.Key, new(), default)).Verdict;
}
