using CdcService.Replication.Connections;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ReadPacerTests
{
    private static readonly DateTime Start = new(2026, 1, 1, 0, 0, 0, DateTimeKind.Utc);

    private readonly ReadPacer _pacer;
    private int _unreadBytes;

    public ReadPacerTests() => _pacer = new(socket: null, () => _unreadBytes);

    [Theory]
    [InlineData(1, 0, true)]
    [InlineData(1, 23, true)]
    [InlineData(1, 200, false)]
    [InlineData(10, 0, false)]
    public void Commits_are_gathered_only_when_they_come_close_together_and_no_more_than_a_keepalive_is_unread(
        int gap, int unreadBytes, bool isGathered)
    {
        _unreadBytes = unreadBytes;
        for (var i = 0; i < 100; i++)
            Commit(committedAt: i * gap, sentAt: i * gap);

        Assert.Equal(isGathered, _pacer.ShouldGather);
        Assert.Equal(0, PauseAt(100 * gap));
    }

    [Theory]
    [InlineData(0)]
    [InlineData(-3_600_000)]
    [InlineData(3_600_000)]
    public void A_backlog_is_not_paused_again_until_what_the_server_queued_is_read_whatever_the_clocks(int clockOffset)
    {
        Commit(committedAt: -9000, sentAt: 0);
        Assert.Equal(30, PauseAt(clockOffset));

        Commit(committedAt: -8000, sentAt: 5);
        Assert.Equal(0, PauseAt(clockOffset + 32));

        Commit(committedAt: -7000, sentAt: 39);
        Assert.Equal(30, PauseAt(clockOffset + 40));
    }

    private void Commit(int committedAt, int sentAt)
    {
        _pacer.Received(100, Start.AddMilliseconds(sentAt));
        _pacer.Committed(Start.AddMilliseconds(committedAt));
    }

    private double PauseAt(int now) => _pacer.NextPause(inOpenTransaction: false, Start.AddMilliseconds(now)).TotalMilliseconds;
}
