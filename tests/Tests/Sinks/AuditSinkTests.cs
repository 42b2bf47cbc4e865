using System.Security.Cryptography;
using System.Text;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Storage;
using Npgsql;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditSinkTests : IDisposable
{
    private readonly TempDirectory _directory = new();

    private AuditSinkOptions Options => field ??= new() { Directory = _directory["audit"], SegmentBytes = 3000 };

    private string[] Segments => [.. Directory.GetFiles(Options.Directory!, "*.jsonl").Order(StringComparer.Ordinal)];

    public void Dispose() => _directory.Dispose();

    [Fact]
    public async Task A_writer_that_froze_in_the_middle_of_a_batch_does_not_keep_the_table_from_the_next()
    {
        await using var audit = await AuditRig.CreateAsync(isTable: true);
        await using var frozen = new TableAppender(audit.Db.Url, audit.Options.Table, audit.Options.SegmentBytes, isService: true);
        await frozen.OpenAsync(default);
        await frozen.LockAsync(count: 0, default);
        await frozen.AppendAsync(default, first: 1, default);
        await audit.Db.Until(
            "select bool_or(query_start < now() - interval '5s') from pg_stat_activity"
            + " where datname = current_database() and query like 'copy %'");

        await audit.InsertAsync(1, 3);

        Assert.Equal(3, (await audit.LinesAsync()).Count);
        await Assert.ThrowsAnyAsync<NpgsqlException>(() => frozen.CommitAsync(default));
    }

    [Theory]
    [InlineData(null)]
    [InlineData("secret")]
    public async Task Replays_are_recorded_once_in_segments_that_the_documented_rule_verifies(string? key)
    {
        Options.Key = key;

        await DeliverAsync(1, 25);
        await DeliverAsync(20, 21);

        var head = new string('0', 64);
        var lines = Segments.SelectMany(File.ReadLines).ToList();
        foreach (var (index, line) in lines.Index())
        {
            var covered = Encoding.UTF8.GetBytes(head + line[..^75]);
            var hash = key is null ? SHA256.HashData(covered) : HMACSHA256.HashData(Encoding.UTF8.GetBytes(key), covered);
            head = Convert.ToHexStringLower(hash);
            Assert.EndsWith($",\"v\":1,\"source\":{History.SourceOf("")},\"epoch\":1,\"seq\":{index + 1},\"hash\":\"{head}\"}}", line);
            Assert.Contains($"\"key\":{{\"id\":{index + 1}}}", line);
        }

        var (records, foundHead, problem, end) = await VerifyAsync();
        Assert.Equal((40, head, null, Synthetic.Inserts(40, 1).Bookmark), (records, foundHead, problem, end));
        Assert.Equal("00000000000000000001.jsonl", Path.GetFileName(Segments[0]));
        Assert.InRange(Segments.Length, 4, 6);
    }

    [Fact]
    public async Task A_last_record_that_is_torn_anywhere_is_mended()
    {
        await DeliverAsync(1, 3);
        var whole = await File.ReadAllBytesAsync(Segments[0]);

        for (var cut = 1; cut < whole.Length / 3; cut += cut < 5 ? 1 : 17)
        {
            await File.WriteAllBytesAsync(Segments[0], [.. whole[..^cut], .. new byte[cut % 2 * 50]]);
            Assert.Null((await VerifyAsync()).Problem);
            await DeliverAsync(3, 1);
            Assert.Equal(whole, await File.ReadAllBytesAsync(Segments[0]));
        }
    }

    [Theory]
    [InlineData("edit", ":3 is record 33, and does not match its hash")]
    [InlineData("remove", ":3 is record 34, where record 33 should be")]
    [InlineData("insert", ":3 is record 32 again")]
    [InlineData("reorder", ":3 is record 34, where record 33 should be")]
    [InlineData("garbage", ":3 is not a record")]
    [InlineData("edit at the end", ":5 is record 35, and does not match its hash")]
    [InlineData("garbage at the end", ":6 has no line break")]
    public async Task Any_other_damage_is_named_and_never_written_over(string damage, string problem)
    {
        Options.SegmentBytes = 1;
        await DeliverAsync(1, 31);
        Options.SegmentBytes = 1_000_000;
        await DeliverAsync(32, 4);
        var lines = await File.ReadAllLinesAsync(Segments[^1]);
        string[] damaged = damage switch
        {
            "edit" => [.. lines[..2], lines[2].Replace("\"note\":\"\"", "\"note\":\"x\""), .. lines[3..], ""],
            "edit at the end" => [.. lines[..4], lines[4].Replace("\"note\":\"\"", "\"note\":\"x\"")],
            "remove" => [.. lines[..2], .. lines[3..], ""],
            "insert" => [.. lines[..2], .. lines[1..], ""],
            "reorder" => [.. lines[..2], lines[3], lines[2], lines[4], ""],
            "garbage" => [.. lines[..2], "{}", .. lines[2..], ""],
            _ => [.. lines, "my notes"],
        };
        await File.WriteAllTextAsync(Segments[^1], string.Join('\n', damaged));

        Assert.Contains(Segments[^1] + problem, (await VerifyAsync()).Problem);
        Assert.Contains(problem, (await Assert.ThrowsAsync<SinkException>(() => DeliverAsync(36, 1))).Message);
        Assert.Equal(string.Join('\n', damaged), await File.ReadAllTextAsync(Segments[^1]));
    }

    [Fact]
    public async Task Removed_and_reordered_segments_a_cut_off_tail_and_a_wrong_key_are_found()
    {
        Options.Key = "secret";
        await DeliverAsync(1, 40);
        var segments = Segments;
        var sound = await VerifyAsync();

        foreach (var removed in segments[..2])
            Assert.Contains("records were removed or moved", await WithMovedAsync(removed, _directory["away"]));
        Assert.Contains("removed or moved", await WithMovedAsync(segments[1], segments[2] + ".jsonl"));
        Assert.Null(await WithMovedAsync(segments[^1], _directory["away"]));
        Assert.Contains("was cut off", await WithMovedAsync(segments[^1], _directory["away"], sound.Head));
        await DeliverAsync(41, 1);
        Assert.Null((await VerifyAsync(sound.Head)).Problem);
        Options.Key = "another";
        Assert.Contains("or the key is not the one", (await VerifyAsync()).Problem);
        await Assert.ThrowsAsync<SinkException>(() => DeliverAsync(42, 1));

        async Task<string?> WithMovedAsync(string from, string to, string? head = null)
        {
            File.Move(from, to);
            var verdict = await VerifyAsync(head);
            File.Move(to, from);
            return verdict.Problem;
        }
    }

    [Fact]
    public async Task After_starting_over_on_a_restored_server_changes_at_lower_positions_are_recorded()
    {
        await DeliverAsync(100, 1);
        var restored = new ChangeBuffer();
        restored.Add(Synthetic.Table(), new Position(new Lsn(1), 1), 1);

        foreach (var epoch in new long[] { 2, 2, 0 })
        {
            await using var sink = await AuditSink.OpenAsync(Options);
            await sink.ResumeAsync(restored.Batch(epoch));
        }

        Assert.Equal(2, (await VerifyAsync()).Records);
    }

    private Task<AuditVerdict> VerifyAsync(string? head = null) => new AuditLog(Options).VerifyAsync(new() { Head = head }, default);

    private async Task DeliverAsync(int first, int count)
    {
        await using var sink = await AuditSink.OpenAsync(Options);
        await sink.ResumeAsync(Synthetic.Inserts(first, count));
    }
}
