using System.Diagnostics;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Slows the reader down so that the stream goes faster. The walsender sends each message by itself; to a reader that
/// is always waiting, each is a packet and a wake-up that the walsender pays for. While a reader pauses, its receive
/// window fills and TCP merges them. Only a stream that is behind or very busy is paced, so a quiet one has no added delay.
/// </summary>
internal sealed class ReadPacer
{
    private static readonly TimeSpan Pause = TimeSpan.FromMilliseconds(30);
    private static readonly TimeSpan Behind = TimeSpan.FromMilliseconds(250);


    // Each batch wakes half a dozen threads on its way. At thousands of commits a second, that delays more than gathering them does.
    private static readonly TimeSpan Gathering = TimeSpan.FromMilliseconds(1);
    // Large messages fill their packets by themselves, and a pause would only keep the server waiting.
    private const int LargeMessage = 32 * 1024, MessagesAfterLarge = 16;

    private int _unpaced;
    private bool _isBehind;
    private long _dryAt;

    /// <summary>
    /// The receive window for a server, or zero for the system's. A small one fills sooner, so that the server's writes
    /// merge. But it caps the rate at one window a round trip, so it is only for a near server.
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

    /// <summary>Both times are the server's, so the pauses cannot make the stream look behind, nor can a wrong clock.</summary>
    public void Observe(DateTime committedAt, DateTime sentAt) => _isBehind = sentAt - committedAt > Behind;

    public void Received(int bytes) => _unpaced = bytes >= LargeMessage ? MessagesAfterLarge : Math.Max(0, _unpaced - 1);

    /// <summary>Call it when the stream has been silent for a while.</summary>
    public void CaughtUp() => _isBehind = false;

    /// <summary>Call it when the socket has run dry.</summary>
    public Task PauseAsync(bool inOpenTransaction, CancellationToken cancellationToken)
    {
        var isBusy = Stopwatch.GetElapsedTime(_dryAt) < 2 * Gathering;
        _dryAt = Stopwatch.GetTimestamp();
        if (_unpaced > 0)
            return Task.CompletedTask;
        return _isBehind || inOpenTransaction ? Task.Delay(Pause, cancellationToken) : isBusy ? Task.Delay(Gathering, cancellationToken) : Task.CompletedTask;
    }
}
