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

    public ReplicationStream(LogicalReplicationConnection connection, ServerEncoding? encoding, Func<CancellationToken, IAsyncEnumerable<XLogDataMessage>> start)
    {
        _connection = connection;
        _transcoder = encoding is null ? null : new MessageTranscoder(encoding);
        NpgsqlInternals.OrdinaryConnectionOf(connection).Notice += (_, raised) => _hasSkipped |= ErrorPolicy.IsSkippedPublication(raised.Notice);
        _messages = start(_closing.Token).GetAsyncEnumerator(CancellationToken.None);
    }

    /// <summary>The message that the last read completed with.</summary>
    public ReadOnlySpan<byte> Message => _transcoder is null || IsOversize ? _message.Span : _transcoder.Message;

    /// <summary>The message is over <see cref="RowLimit"/>, and only its first bytes were read.</summary>
    public bool IsOversize { get; private set; }

    /// <summary>Where in the log that message's change is.</summary>
    public Lsn MessageLsn => new((ulong)_messages.Current.WalStart);

    /// <summary>The server's clock when it sent that message.</summary>
    public DateTime SentAt => _messages.Current.ServerClock;

    /// <summary>The highest LSN of any message or keepalive. Npgsql raises it just before it yields the message.</summary>
    public Lsn Received => new((ulong)_connection.LastReceivedLsn);

    public Lsn Confirmed => new((ulong)_connection.LastFlushedLsn);

    /// <summary>Changes whenever data arrives.</summary>
    public long Activity { get; private set; }

    public bool IsWaiting => !_read.IsCompleted;

    /// <summary>Whether the current read has got the start of a message.</summary>
    public bool IsMidMessage => _isMidMessage;

    /// <summary>Reads one message. The task is already complete, and nothing is allocated, when the socket has one.</summary>
    public Task ReadAsync() => _read = ReadMessageAsync();

    /// <summary>Call it before <see cref="Received"/> counts as handled. The warning comes ahead of any message or keepalive past the change.</summary>
    /// <exception cref="GapException">The server has left changes out.</exception>
    public void ThrowIfSkipped()
    {
        if (_hasSkipped)
            throw ErrorPolicy.PublicationGap();
    }

    /// <summary>Sends a flush position. Npgsql swallows a failure to send; the next read meets it.</summary>
    public async Task ConfirmAsync(Lsn flushed, CancellationToken cancellationToken)
    {
        _connection.SetReplicationStatus(new NpgsqlLogSequenceNumber(Lsn.Max(flushed, Confirmed).Value));

        // Npgsql cannot send before the server has answered START_REPLICATION. Its timer sends the position then.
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
    /// Closes the socket, and tells the server nothing. An orderly end cancels the command, over a new connection. A walsender
    /// that cannot send its answer to that then ignores every signal, and holds the slot until its own socket fails.
    /// </summary>
    public void Abort()
    {
        try
        {
            NpgsqlInternals.Break(_connection, new IOException("The stream was given up."));
        }
        catch (InvalidOperationException)
        {
            // It is closed already.
        }
    }

    /// <summary>Ends the stream and closes the connection. Over a dead network that can hang, so it is left to finish by itself.</summary>
    public async ValueTask DisposeAsync() => await Task.Run(CloseAsync).WaitAsync(CloseTimeout).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

    /// <summary>Reads and status updates run side by side. When one fails, Npgsql clears the connection under the other, which then throws these.</summary>
    private static bool IsOfClosedConnection(Exception error) => error is InvalidOperationException or NullReferenceException;

    private static SourceUnavailableException Closed(Exception cause) => new("the replication connection was closed", cause);

    private async Task CloseAsync()
    {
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

            // The length is the protocol frame's, and is still not allocated ahead of the bytes that arrive.
            var data = _messages.Current.Data;
            _message.Clear();
            IsOversize = data.Length > RowLimit.Bytes;
            for (var left = IsOversize ? 16 : (int)data.Length; left > 0; Activity++)
            {
                var room = _message.GetMemory(Math.Min(left, Math.Max(_message.Count, 65536)));
                var read = await data.ReadAsync(room[..Math.Min(left, room.Length)], _closing.Token);
                if (read == 0)
                    throw new NpgsqlException("The connection closed in the middle of a message", new EndOfStreamException());
                _message.Advance(read);
                left -= read;
            }

            if (!IsOversize)
                _transcoder?.Convert(_message.Span);
        }
        catch (Exception e) when (e.Message.StartsWith("Received backend message CommandComplete", StringComparison.Ordinal))
        {
            // This is how Npgsql reports the goodbye of a server that shuts down.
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
