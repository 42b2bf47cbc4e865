using System.Diagnostics;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Pauses the reader so that the stream as a whole goes faster. The walsender sends each message by itself. If the reader is
/// always waiting, each message costs the walsender a packet and a wake-up. While the reader pauses, its receive window
/// fills and TCP merges the messages. Only a stream that is behind or very busy is paced, so a quiet one has no added delay.
/// </summary>
internal sealed class ReadPacer
{
    private static readonly TimeSpan Pause = TimeSpan.FromMilliseconds(30);
    private static readonly TimeSpan Behind = TimeSpan.FromMilliseconds(250);

    // Each batch wakes half a dozen threads on its way to the sinks. At thousands of commits a second, those wake-ups
    // add more delay than a short pause that gathers several commits into one batch.
    private static readonly TimeSpan Gathering = TimeSpan.FromMilliseconds(1);

    // Large messages fill their packets by themselves, so a pause soon after one would only keep the server waiting.
    private const int LargeMessage = 32 * 1024, MessagesAfterLarge = 16;

    private int _unpaced;
    private bool _isBehind;
    private long _dryAt;

    /// <summary>
    /// Chooses the size of the receive window for a server, or zero for the system's default. A small window fills sooner,
    /// so the server's writes merge sooner. But it caps the rate at one window for each round trip, so it is used only
    /// when a round trip is short.
    /// </summary>
    public static async Task<int> WindowAsync(NpgsqlConnection connection, CancellationToken cancellationToken)
    {
        for (var attempt = 0; attempt < 10; attempt++)
        {
            var start = Stopwatch.GetTimestamp();
            await connection.ExecuteAsync("select", cancellationToken);
            if (Stopwatch.GetElapsedTime(start) < TimeSpan.FromMicroseconds(400))
                return 64 * 1024;
        }

        return 0;
    }

    /// <summary>
    /// Notes whether the stream is behind. Both times come from the server, so neither the pauses nor a wrong clock can
    /// make the stream look behind.
    /// </summary>
    public void Observe(DateTime committedAt, DateTime sentAt) => _isBehind = sentAt - committedAt > Behind;

    public void Received(int bytes) => _unpaced = bytes >= LargeMessage ? MessagesAfterLarge : Math.Max(0, _unpaced - 1);

    /// <summary>Notes that the stream is no longer behind. Call it when the stream has been silent for a while.</summary>
    public void CaughtUp() => _isBehind = false;

    /// <summary>Pauses if the stream is behind or busy. Call it when the socket has no more data.</summary>
    public Task PauseAsync(bool inOpenTransaction, CancellationToken cancellationToken)
    {
        var isBusy = Stopwatch.GetElapsedTime(_dryAt) < 2 * Gathering;
        _dryAt = Stopwatch.GetTimestamp();
        if (_unpaced > 0)
            return Task.CompletedTask;
        if (_isBehind || inOpenTransaction)
            return Task.Delay(Pause, cancellationToken);
        return isBusy ? Task.Delay(Gathering, cancellationToken) : Task.CompletedTask;
    }
}
