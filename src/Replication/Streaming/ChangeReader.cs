using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Transactions;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Streaming;

/// <summary>
/// The read loop. It passes the stream's messages through the assembler and into buffers. A buffer is dispatched when it
/// is full, or when the socket has no more to read.
/// </summary>
internal sealed class ChangeReader
{
    private static readonly TimeSpan IdleTick = TimeSpan.FromMilliseconds(200);

    private readonly ReplicationStream _stream;
    private readonly TransactionAssembler _assembler;
    private readonly BufferFiller _filler;
    private readonly StreamGate _gate;
    private readonly ReadPacer _pacer;
    private readonly ILogger? _trace;
    private Task _read;

    public ChangeReader(ReplicationStream stream, TransactionAssembler assembler, BufferFiller filler, StreamGate gate, ILogger logger)
    {
        _trace = logger.IsEnabled(LogLevel.Debug) ? logger : null;
        _stream = stream;
        _pacer = stream.Pacer;
        _assembler = assembler;
        _filler = filler;
        _gate = gate;
        _read = stream.ReadAsync();
        FirstRead = _read;
    }

    /// <summary>The first read, which starts the stream. If the server refuses to start it, this task fails.</summary>
    public Task FirstRead { get; }

    /// <summary>Whether the stream is in a backlog, and is not in the middle of a large transaction that would be sent again.</summary>
    public bool IsInPlainBacklog => _pacer.IsBehind && !_assembler.HasStreamed;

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
            if (_stream.IsOversize)
                ThrowOversize();
            if (_trace is not null)
                Log.Wire(_trace, MessageReader.KindOf(_stream.Message), _stream.MessageLsn, _stream.Message.Length);
            _pacer.Received(_stream.Message.Length, _stream.SentAt);
            if (_assembler.Accept(_stream.Message, _stream.MessageLsn) is { } completed)
            {
                if (completed.Transaction is { } spool)
                    _pacer.Committed(spool.Transaction.CommittedAt);
                var resume = _assembler.ResumePoint(completed.EndLsn);
                await _filler.AddAsync(completed, _stream.Message, resume, cancellationToken);
                if (_pacer.ShouldGather)
                {
                    await _filler.FlushAsync(cancellationToken);
                    await _pacer.GatherAsync();
                }
            }

            _read = _stream.ReadAsync();
        }
    }

    private void ThrowOversize()
    {
        if (_assembler.IsInSegment)
            throw new StreamingUnsafeException("that may yet roll back has a row over the limit");
        var source = _assembler.SourceOf(_stream.Message);
        throw RowLimit.Exceeded(source, $"The stream cannot pass it. Shrink the row. {ErrorPolicy.StartOver}");
    }

    /// <summary>Dispatches the open buffer and asks again, since dispatching its changes can create more work.</summary>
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

        // Npgsql hides keepalives, and only moves its received LSN for them. It also moves that LSN just before it yields a
        // message. So the LSN is sampled first, and counts as handled only if, a whole tick later, no message has begun and
        // no transaction is open.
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
