using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Transactions;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Streaming;

/// <summary>The read loop: messages from the stream, through the assembler, into buffers. A buffer closes when the socket has no more.</summary>
internal sealed class ChangeReader
{
    private static readonly TimeSpan IdleTick = TimeSpan.FromMilliseconds(200);

    private readonly ReplicationStream _stream;
    private readonly TransactionAssembler _assembler;
    private readonly BufferFiller _filler;
    private readonly StreamGate _gate;
    private readonly ReadPacer _pacer = new();
    private readonly ILogger? _trace;
    private Task _read;

    public ChangeReader(ReplicationStream stream, TransactionAssembler assembler, BufferFiller filler, StreamGate gate, ILogger logger)
    {
        _trace = logger.IsEnabled(LogLevel.Debug) ? logger : null;
        (_stream, _assembler, _filler, _gate) = (stream, assembler, filler, gate);
        FirstRead = _read = stream.ReadAsync();
    }

    /// <summary>It starts the stream, so a refusal to start shows here.</summary>
    public Task FirstRead { get; }

    /// <summary>Reads until <paramref name="isDone"/> holds for what has been handled. It can then be called again.</summary>
    /// <param name="isDone">Asked between transactions.</param>
    /// <param name="cancellationToken">Stops the loop for good. What has not been dispatched is dropped.</param>
    public async Task RunAsync(Func<Position, bool> isDone, CancellationToken cancellationToken)
    {
        while (!isDone(_filler.Reached.Last) || !await IsStillDoneAsync(isDone, cancellationToken))
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (_gate.IsDue(_filler.Reached.Last.Lsn))
            {
                await _filler.FlushAsync(cancellationToken);
                await _gate.GrantAsync(_filler.Reached.Last.Lsn, cancellationToken);
            }

            if (!_read.IsCompleted)
            {
                await WaitAsync(cancellationToken);
                continue;
            }

            await _read;
            if (_stream.IsOversize && _assembler.IsInSegment)
                throw new StreamingUnsafeException("that may yet roll back has a row over the limit");
            if (_stream.IsOversize)
                throw RowLimit.Exceeded(_assembler.SourceOf(_stream.Message), $"The stream cannot pass it. Shrink the row. {ErrorPolicy.StartOver}");
            if (_trace is not null)
                Log.Wire(_trace, MessageReader.KindOf(_stream.Message), _stream.MessageLsn, _stream.Message.Length);
            _pacer.Received(_stream.Message.Length);
            if (_assembler.Accept(_stream.Message, _stream.MessageLsn) is { } completed)
            {
                if (completed.Transaction is { } spool)
                    _pacer.Observe(spool.Transaction.CommittedAt, _stream.SentAt);
                await _filler.AddAsync(completed, _stream.Message, _assembler.ResumePoint(completed.EndLsn), cancellationToken);
            }

            _read = _stream.ReadAsync();
        }
    }

    /// <summary>The changes in the open buffer can make more work when they are dispatched.</summary>
    private async ValueTask<bool> IsStillDoneAsync(Func<Position, bool> isDone, CancellationToken cancellationToken)
    {
        await _filler.FlushAsync(cancellationToken);
        return isDone(_filler.Reached.Last);
    }

    /// <summary>Waits for the next message, or for one tick, after which the server's keepalive position counts as handled.</summary>
    private async Task WaitAsync(CancellationToken cancellationToken)
    {
        await _filler.FlushAsync(cancellationToken);
        await _pacer.PauseAsync(_assembler.IsInSegment, cancellationToken);

        // Npgsql hides keepalives, and raises the same LSN just before it yields a message. So the sample is taken
        // first, and counts only if no message has begun a whole tick later and no transaction is open.
        var sample = _stream.Received;
        Task woken = Task.WhenAny(_read, _gate.Asked.Next);
        if (_gate.IsDue(_filler.Reached.Last.Lsn))
            return;
        await woken.WaitAsync(IdleTick, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (cancellationToken.IsCancellationRequested || woken.IsCompleted || _stream.IsMidMessage || _assembler.IsOpen)
            return;
        _stream.ThrowIfSkipped();
        _pacer.CaughtUp();
        _filler.Advance(sample, _assembler.ResumePoint(sample));
    }
}
