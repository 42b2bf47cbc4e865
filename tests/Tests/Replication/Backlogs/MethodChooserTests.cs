using CdcService.Replication.Backlogs;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class MethodChooserTests
{
    private const double SwitchSeconds = 1.5;

    [Theory]
    [InlineData(100, 50)]
    [InlineData(50, 100)]
    [InlineData(100, 85)]
    [InlineData(85, 100)]
    [InlineData(100, 100)]
    [InlineData(100, 10)]
    public void A_long_backlog_takes_at_most_a_tenth_longer_than_with_the_better_method(double bulk, double stream)
    {
        foreach (var best in new[] { 120, 200, 600, 7200 })
        {
            var (seconds, _) = Simulate(best * Math.Max(bulk, stream), (method, _) => method == ReadingMethod.Bulk ? bulk : stream);
            Assert.InRange(seconds, best, 1.1 * best);
        }
    }

    [Fact]
    public void Where_bulk_reading_is_twice_as_fast_half_a_minute_of_it_is_enough_to_stay_within_a_tenth() =>
        Assert.InRange(Simulate(3000, (method, _) => method == ReadingMethod.Bulk ? 100 : 50).Seconds, 30, 33);

    [Fact]
    public void A_short_backlog_is_not_worth_a_trial() =>
        Assert.Equal(0, Simulate(900, (method, _) => method == ReadingMethod.Bulk ? 1000 : 100).Switches);

    [Fact]
    public void A_method_that_lost_is_tried_again_and_wins_once_the_server_has_changed()
    {
        var (seconds, _) = Simulate(100_000, (method, second) => (method == ReadingMethod.Bulk) == (second < 100) ? 100 : 20);

        Assert.InRange(seconds, 1000, 1150);
    }

    [Fact]
    public void Trials_get_rare_when_bulk_reading_gives_up_each_time()
    {
        var clock = new ManualClock();
        var chooser = new MethodChooser(TimeSpan.FromSeconds(3), clock);
        chooser.Begin(ReadingMethod.Stream);
        var trials = 0;
        for (var second = 1UL; second <= 3600; second++)
        {
            clock.Seconds = second;
            if (!chooser.ShouldSwitch(new Lsn(second * 100), 1_000_000 - (second * 100)))
                continue;
            trials++;
            chooser.Begin(ReadingMethod.Bulk);
            chooser.Begin(ReadingMethod.Stream);
        }

        Assert.InRange(trials, 2, 7);
    }

    [Fact]
    public void A_stream_that_makes_no_progress_is_never_interrupted()
    {
        var clock = new ManualClock();
        var chooser = new MethodChooser(TimeSpan.FromSeconds(3), clock);
        chooser.Begin(ReadingMethod.Stream);

        for (; clock.Seconds < 600; clock.Seconds++)
            Assert.False(chooser.ShouldSwitch(new Lsn(100), bytesLeft: 1_000_000));
    }

    /// <summary>Reads a backlog at the rates that <paramref name="rateOf"/> gives for each method and second.</summary>
    private static (double Seconds, int Switches) Simulate(double bytes, Func<ReadingMethod, double, double> rateOf)
    {
        var clock = new ManualClock();
        var chooser = new MethodChooser(TimeSpan.FromSeconds(3), clock);
        var method = ReadingMethod.Stream;
        chooser.Begin(method);
        var switches = 0;
        for (var read = 0.0; read < bytes;)
        {
            read += rateOf(method, clock.Seconds) / 2;
            clock.Seconds += 0.5;
            if (!chooser.ShouldSwitch(new Lsn((ulong)read), (ulong)Math.Max(0, bytes - read)))
                continue;
            switches++;
            clock.Seconds += SwitchSeconds;
            method = chooser.Preferred!.Value;
            chooser.Begin(method);
        }

        return (clock.Seconds, switches);
    }

    private sealed class ManualClock : TimeProvider
    {
        public double Seconds { get; set; }

        public override long TimestampFrequency => 1000;

        public override long GetTimestamp() => (long)(Seconds * 1000);
    }
}
