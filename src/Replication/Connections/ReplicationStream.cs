using CdcService.Replication.Errors;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using Npgsql;
using Npgsql.Replication;
using NpgsqlTypes;

namespace CdcService.Replication.Connections;

/// <summary>The raw messages of a started replication connection, and the standby status updates that go back.</summary>
internal sealed class ReplicationStream : IAsyncDisposable
{
    private static readonly TimeSpan CloseTimeout = TimeSpan.FromSeconds(3);

    private readonly LogicalReplicationConnection _connection;
    private readonly CancellationTokenSource _closing = new();
    private readonly IAsyncEnumerator<XLogDataMessage> _messages;
    private readonly PooledList<byte> _message = new();
    private readonly MessageTranscoder? _transcoder;
    private Task _read = Task.CompletedTask;
    private volatile bool _isMidMessage;
    private volatile bool _hasSkipped;

    public ReplicationStream(
        LogicalReplicationConnection connection,
        ServerEncoding? encoding,
        Func<CancellationToken, IAsyncEnumerable<XLogDataMessage>> start)
    {
        _connection = connection;
        Pacer = new ReadPacer(NpgsqlInternals.SocketOf(connection), NpgsqlInternals.UnreadBytesOf(connection));
        _transcoder = encoding is null ? null : new MessageTranscoder(encoding);
        var ordinary = NpgsqlInternals.OrdinaryConnectionOf(connection);
        ordinary.Notice += (_, raised) => _hasSkipped |= ErrorPolicy.IsSkippedPublication(raised.Notice);
        _messages = start(_closing.Token).GetAsyncEnumerator(CancellationToken.None);
    }

    public ReadPacer Pacer { get; }

    /// <summary>The message that was read last.</summary>
    public ReadOnlySpan<byte> Message => _transcoder is null || IsOversize ? _message.Span : _transcoder.Message;

    /// <summary>Whether that message is over <see cref="RowLimit"/>, in which case only its first bytes were read.</summary>
    public bool IsOversize { get; private set; }

    /// <summary>The LSN of the change in that message.</summary>
    public Lsn MessageLsn => new((ulong)_messages.Current.WalStart);

    /// <summary>The server's clock when it sent that message.</summary>
    public DateTime SentAt => _messages.Current.ServerClock;

    /// <summary>The highest LSN of any message or keepalive. Npgsql raises it just before it yields the message.</summary>
    public Lsn Received => new((ulong)_connection.LastReceivedLsn);

    public Lsn Confirmed => new((ulong)_connection.LastFlushedLsn);

    /// <summary>A counter that rises whenever bytes of a message arrive.</summary>
    public long Activity { get; private set; }

    public bool IsWaiting => !_read.IsCompleted;

    /// <summary>Whether the current read has received the start of a message.</summary>
    public bool IsMidMessage => _isMidMessage;

    /// <summary>Reads one message. If it has arrived already, the task is complete at once and nothing is allocated.</summary>
    public Task ReadAsync()
    {
        _read = ReadMessageAsync();
        if (!_read.IsCompleted)
            Pacer.Listen();
        return _read;
    }

    /// <summary>
    /// Throws if the server has warned that it skipped a change. Call it before treating <see cref="Received"/> as handled.
    /// That is enough, because the warning arrives ahead of any message or keepalive past the skipped change.
    /// </summary>
    /// <exception cref="GapException">The server has left changes out.</exception>
    public void ThrowIfSkipped()
    {
        if (_hasSkipped)
            throw ErrorPolicy.PublicationGap();
    }

    /// <summary>Sends a flush position. Npgsql swallows a failure to send it, which then shows at the next read.</summary>
    public async Task ConfirmAsync(Lsn flushed, CancellationToken cancellationToken)
    {
        _connection.SetReplicationStatus(new NpgsqlLogSequenceNumber(Lsn.Max(flushed, Confirmed).Value));

        // Npgsql cannot send before the server has answered START_REPLICATION. In that case its timer sends the position later.
        if (Activity == 0 && Received == default)
            return;
        try
        {
            await _connection.SendStatusUpdate(cancellationToken);
        }
        catch (Exception e) when (IsOfClosedConnection(e))
        {
            throw Closed(e);
        }
    }

    /// <summary>
    /// Closes the socket without telling the server. An orderly end would cancel the command over a new connection. If the
    /// walsender cannot send its answer to that cancellation, it ignores every signal from then on, and holds the slot
    /// until its own socket fails.
    /// </summary>
    public void Abort()
    {
        try
        {
            NpgsqlInternals.Break(_connection, new IOException("The stream was given up."));
        }
        catch (InvalidOperationException)
        {
            // The connection is closed already.
        }
    }

    /// <summary>
    /// Ends the stream and closes the connection. Over a dead network that can hang, so after a timeout it is left to
    /// finish in the background.
    /// </summary>
    public async ValueTask DisposeAsync()
    {
        var close = Task.Run(CloseAsync);
        await close.WaitAsync(CloseTimeout).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }

    /// <summary>
    /// Reads and status updates run concurrently. When one fails, Npgsql clears the connection while the other still uses
    /// it, and the other then throws one of these exceptions.
    /// </summary>
    private static bool IsOfClosedConnection(Exception error) => error is InvalidOperationException or NullReferenceException;

    private static SourceUnavailableException Closed(Exception cause) => new("the replication connection was closed", cause);

    private async Task CloseAsync()
    {
        Pacer.Listen();
        await _closing.CancelAsync();
        await _read.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await _connection.DisposeAsync();
        _message.Dispose();
        _closing.Dispose();
    }

    private async Task ReadMessageAsync()
    {
        _isMidMessage = false;
        try
        {
            if (!await _messages.MoveNextAsync())
                throw new SourceUnavailableException("the server ended the stream");
            ThrowIfSkipped();
            _isMidMessage = true;

            // The length comes from the protocol's frame. Even so, the buffer grows only as the bytes really arrive.
            var data = _messages.Current.Data;
            _message.Clear();
            IsOversize = data.Length > RowLimit.Bytes;
            var left = IsOversize ? 16 : (int)data.Length;
            while (left > 0)
            {
                var growth = Math.Max(_message.Count, 65536);
                var room = _message.GetMemory(Math.Min(left, growth));
                var read = await data.ReadAsync(room[..Math.Min(left, room.Length)], _closing.Token);
                if (read == 0)
                    throw new NpgsqlException("The connection closed in the middle of a message", new EndOfStreamException());
                _message.Advance(read);
                left -= read;
                Activity++;
            }

            if (!IsOversize)
                _transcoder?.Convert(_message.Span);
        }
        catch (Exception e) when (e.Message.StartsWith("Received backend message CommandComplete", StringComparison.Ordinal))
        {
            // A server that shuts down ends the stream with CommandComplete, which Npgsql reports as this exception.
            throw SourceUnavailableException.ShuttingDown(e);
        }
        catch (OperationCanceledException e) when (!_closing.IsCancellationRequested)
        {
            throw new SourceUnavailableException("the stream was cancelled on the server", e);
        }
        catch (Exception e) when (IsOfClosedConnection(e))
        {
            throw Closed(e);
        }
    }
}
