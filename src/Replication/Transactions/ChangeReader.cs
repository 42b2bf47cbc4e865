using CdcService.Replication.PgOutput;

namespace CdcService.Replication;

/// <summary>The read loop: messages from the stream, through the assembler, into buffers. A buffer closes when the socket has no more.</summary>
internal sealed class ChangeReader(ReplicationStream stream, TransactionAssembler assembler, BufferFiller filler)
{
    private static readonly TimeSpan IdleTick = TimeSpan.FromMilliseconds(200);

    private readonly ReadPacer _pacer = new();

    /// <summary>Reads until <paramref name="isDone"/> holds for what has been handled.</summary>
    /// <param name="read">The stream's first read, which also starts it.</param>
    /// <param name="isDone">Asked between transactions.</param>
    /// <param name="cancellationToken">Stops the loop. What has not been dispatched is dropped.</param>
    public async Task RunAsync(Task read, Func<Lsn, bool> isDone, CancellationToken cancellationToken)
    {
        while (!isDone(filler.Reached.Last.Lsn))
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (!read.IsCompleted)
            {
                await WaitAsync(read, cancellationToken);
                continue;
            }

            await read;
            if (assembler.Accept(stream.Message) is { } completed)
            {
                var resume = assembler.ResumePoint(completed.EndLsn);
                if (completed.Transaction is { } spool)
                {
                    _pacer.Observe(spool.Transaction.CommittedAt, stream.SentAt);
                    await filler.AddAsync(spool, completed.EndLsn, resume, cancellationToken);
                }
                else
                {
                    filler.Add(LogicalMessage.Decode(stream.Message, streamed: false), resume);
                    await filler.FlushIfFullAsync(cancellationToken);
                }
            }

            read = stream.ReadAsync();
        }

        await filler.FlushAsync(cancellationToken);
    }

    /// <summary>Waits for the next message, or for one tick, after which the server's keepalive position counts as handled.</summary>
    private async Task WaitAsync(Task read, CancellationToken cancellationToken)
    {
        await filler.FlushAsync(cancellationToken);
        await _pacer.PauseAsync(assembler.IsInSegment, cancellationToken);

        // Npgsql hides keepalives, and raises the same LSN just before it yields a message. So the sample is taken
        // first, and counts only if no message has begun a whole tick later and no transaction is open.
        var sample = stream.Received;
        await read.WaitAsync(IdleTick, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (cancellationToken.IsCancellationRequested || stream.IsMidMessage || read.IsCompleted || assembler.IsOpen)
            return;
        _pacer.CaughtUp();
        filler.Advance(sample, assembler.ResumePoint(sample));
    }
}
