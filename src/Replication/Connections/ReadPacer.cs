using System.Diagnostics;
using System.Net.Sockets;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Pauses the reader so that the stream as a whole goes faster. The walsender sends each message by itself. If the reader is
/// always waiting, each message costs the walsender a packet and a wake-up. While the reader pauses, its receive window
/// fills and TCP merges the messages. Only a stream that is behind or very busy is paced, so a quiet one has no added delay.
/// </summary>
/// <param name="socket">The stream's socket, if it is known.</param>
/// <param name="unreadBytes">Counts the bytes that were taken from the socket and are not yet read, if that is known.</param>
internal sealed class ReadPacer(Socket? socket, Func<int>? unreadBytes)
{
    private const int Window = 64 * 1024;

    // Large messages fill their packets by themselves, so a pause soon after one would only keep the server waiting.
    private const int LargeMessage = 32 * 1024, MessagesAfterLarge = 16;

    // The size of a transaction's first message, with its frame. Fewer bytes after a commit are keepalives.
    private const int BeginMessage = 51;

    private static readonly TimeSpan Behind = TimeSpan.FromMilliseconds(250);
    private static readonly TimeSpan Pause = TimeSpan.FromMilliseconds(30);

    // Each batch wakes several threads on its way to the sinks. When commits come closer together than this, a pause of this
    // length gathers several into one batch.
    private static readonly TimeSpan Gathering = TimeSpan.FromMilliseconds(4);

    // A message that took this much longer than the quickest to arrive has waited behind others.
    private static readonly TimeSpan Queued = TimeSpan.FromMilliseconds(3);
    private static readonly TimeSpan ClockDrift = TimeSpan.FromMicroseconds(20);

    [ThreadStatic]
    private static bool _isOwnThread;

    // Linux wakes a waiting reader when the socket's low-water mark is lowered, which it does from 4.18 on.
    private static readonly bool CanRaiseLowWaterMark = OperatingSystem.IsLinux() && Environment.OSVersion.Version >= new Version(4, 18);

    private int _unpaced;
    private int _lowWaterMark = 1;
    private DateTime _sentAt;
    private DateTime _committedAt;
    private TimeSpan _meanCommitGap = 2 * Gathering;
    private TimeSpan? _leastDelay;

    /// <summary>Whether the server sent the last transaction long after its commit.</summary>
    public bool IsBehind { get; private set; }

    /// <summary>Whether commits come close together, and the one that was just read is the last that has arrived.</summary>
    public bool ShouldGather =>
        !IsBehind && _unpaced == 0 && _meanCommitGap < 0.75 * Gathering && unreadBytes?.Invoke() < BeginMessage && IsSocketDry();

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
                return Window;
        }

        return 0;
    }

    public void Received(int bytes, DateTime sentAt)
    {
        _unpaced = bytes >= LargeMessage ? MessagesAfterLarge : Math.Max(0, _unpaced - 1);
        _sentAt = sentAt;
    }

    /// <summary>
    /// Notes that the last message completed a transaction. Both times come from the server, so neither the pauses nor a
    /// wrong clock can make the stream look behind or busy.
    /// </summary>
    public void Committed(DateTime committedAt)
    {
        IsBehind = _sentAt - committedAt > Behind;
        var gap = Math.Clamp((committedAt - _committedAt).Ticks, 0, 4 * Gathering.Ticks);
        _meanCommitGap += (TimeSpan.FromTicks(gap) - _meanCommitGap) / 8;
        _committedAt = committedAt;
    }

    /// <summary>Notes that the stream is no longer behind. Call it when the stream has been silent for a while.</summary>
    public void CaughtUp() => IsBehind = false;

    /// <summary>
    /// Pauses before a read, which then finds its data without having to wait for the socket. A timer would wake three more
    /// threads each time. So the first pause moves the reader to a thread of its own, where it stays until it awaits something.
    /// </summary>
    public Task GatherAsync()
    {
        SetLowWaterMark(Window);
        if (!_isOwnThread)
            return Task.Factory.StartNew(Sleep, CancellationToken.None, TaskCreationOptions.LongRunning, TaskScheduler.Default);
        Sleep();
        return Task.CompletedTask;

        static void Sleep()
        {
            _isOwnThread = true;
            Thread.Sleep(Gathering);
        }
    }

    /// <summary>Lets any byte wake the reader again. Call it before anything waits for the socket.</summary>
    public void Listen() => SetLowWaterMark(1);

    /// <summary>Pauses if the stream is behind. Call it when the socket has no more data.</summary>
    public async ValueTask PauseAsync(bool inOpenTransaction, CancellationToken cancellationToken)
    {
        var pause = NextPause(inOpenTransaction, DateTime.UtcNow);
        if (pause == TimeSpan.Zero)
            return;
        SetLowWaterMark(Window);
        try
        {
            await Task.Delay(pause, cancellationToken);
        }
        finally
        {
            Listen();
        }
    }

    internal TimeSpan NextPause(bool inOpenTransaction, DateTime now)
    {
        if (_unpaced > 0)
            return TimeSpan.Zero;

        // The socket also runs dry for a moment between two windows of what the server has queued. A pause then would
        // cap the stream at one window for each pause.
        var isQueued = WasQueued(now);
        return (IsBehind || inOpenTransaction) && !isQueued ? Pause : TimeSpan.Zero;
    }

    private bool IsSocketDry()
    {
        try
        {
            return socket is null || socket.Available < BeginMessage;
        }
        catch (Exception e) when (e is ObjectDisposedException or SocketException)
        {
            // The connection is closed, and the read reports why.
            return false;
        }
    }

    /// <summary>Compares the last message's delay with the least so far, so the two clocks need not agree.</summary>
    private bool WasQueued(DateTime now)
    {
        var delay = now - _sentAt;
        var least = _leastDelay + ClockDrift;
        _leastDelay = least < delay ? least : delay;
        return delay - _leastDelay > Queued;
    }

    /// <summary>Without a high mark, each packet that arrives during a pause would still wake the runtime's threads.</summary>
    private void SetLowWaterMark(int bytes)
    {
        if (!CanRaiseLowWaterMark || _lowWaterMark == bytes)
            return;
        _lowWaterMark = bytes;
        try
        {
            socket?.SetSocketOption(SocketOptionLevel.Socket, SocketOptionName.ReceiveLowWater, bytes);
        }
        catch (Exception e) when (e is ObjectDisposedException or SocketException)
        {
            // The connection is closed, and the read reports why.
        }
    }
}
