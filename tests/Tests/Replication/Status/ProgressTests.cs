using CdcService.Replication.Snapshots;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ProgressTests
{
    [Theory]
    [InlineData("primary key")]
    [InlineData("")]
    public async Task The_log_the_page_and_the_stored_status_show_the_same_acknowledged_share_before_and_after_a_restart(string key)
    {
        await using var rig = await Rig.CreateAsync($"""
            create table early (id int primary key);
            create table late (id int {key});
            insert into early select generate_series(1, 1000);
            insert into late select generate_series(1, 9000)
            """);
        rig.Options.Source.SnapshotRowsPerSecond = 4000;
        rig.Options.DrainTimeout = TimeSpan.FromMilliseconds(100);

        // The sink takes all the rows, and acknowledges about half of them.
        var never = new TaskCompletionSource();
        var acknowledged = 0;
        rig.Sink.OnWrite = batch =>
        {
            if (rig.Sink.Count > 4000)
                return Acknowledgement.When(never.Task);
            acknowledged += batch.Count;
            return null;
        };

        double before;
        await using (var first = new WatchedPipeline(rig))
        {
            await rig.ReceivedAsync(10_000);
            var stored = await AgreedAsync(rig, first, status => status.Snapshots is [{ Table: "public.late", Fraction: > 0 }]);
            before = stored.CopyProgress!.Fraction;
            Assert.InRange(before, 0.2, (acknowledged / 10_000.0) + 0.05);
            Assert.True(before > stored.Snapshots[0].Fraction, "The table that is finished counts too.");
            Assert.Equal(stored.Snapshots[0].Fraction, first.Tables().Single(row => row.Table == "public.late").Fraction);
        }

        // A table without a key starts again, so only the five pages of the finished table are left of the 45.
        await using var second = new WatchedPipeline(rig);
        await AgreedAsync(rig, second, status => status.CopyProgress?.Fraction == (key == "" ? 0.1111 : before));
        never.SetResult();
        await second.UntilAsync(status => status is { CopyProgress: null, Snapshots: [] });
    }

    [Theory]
    [InlineData(0.9999, 0, "99%, 10 rows, 1 a second, 2 table(s) and 0:00:00 left")]
    [InlineData(0.75, 0.5, "75%, 10 rows, 1 a second, 2 table(s) and 0:00:10 left")]
    [InlineData(0.5, 0.5, "50%, 10 rows, 1 a second, 2 table(s) and ? left")]
    public void The_log_rounds_down_and_estimates_from_what_this_run_has_done(double fraction, double atStart, string line) =>
        Assert.Equal(line, new BackfillProgress(10, fraction, TimeSpan.FromSeconds(10), 2) { FractionAtStart = atStart }.ToString());

    private static async Task<PipelineStatus> AgreedAsync(Rig rig, WatchedPipeline running, Func<PipelineStatus, bool> condition)
    {
        var stored = await rig.StatusAsync();
        await Wait.Until(async () =>
        {
            stored = await rig.StatusAsync();
            var page = running.Monitor.FullStatus();
            return condition(stored)
                && stored.CopyProgress == page.CopyProgress
                && stored.Snapshots.SequenceEqual(page.Snapshots)
                && running.Logged is { } logged
                && (logged.Fraction, logged.TablesLeft) == (stored.CopyProgress!.Fraction, stored.CopyProgress.TablesLeft);
        });
        return stored;
    }
}
