namespace CdcService.Replication;

/// <summary>
/// A destination for changes. The pipeline owns batching, order, retries and checkpoints; a sink only writes.
/// </summary>
/// <remarks>
/// <para><b>Acknowledged means durable.</b> The server is told to forget a change once every sink has acknowledged it, so
/// acknowledge only what survives a crash of this process and of the destination.</para>
/// <para><b>Order.</b> Batches come in commit order, one call at a time.</para>
/// <para><b>Failure.</b> When a call or an acknowledgement fails, the token is cancelled and the sink is disposed. After a
/// pause a new one is opened, and gets every batch that was not acknowledged. So a change may come twice, and a sink
/// needs no retry logic. Throw <see cref="SinkException"/> for a failure that retrying cannot cure; a <see cref="CdcException"/>
/// counts as one too.</para>
/// </remarks>
public interface ISink : IAsyncDisposable
{
    /// <summary>Writes a batch, which is valid until it is acknowledged.</summary>
    /// <returns>
    /// <see cref="Acknowledgement.Now"/> if the batch is durable. Or, to be given the next batch meanwhile,
    /// <see cref="Acknowledgement.When"/> with a task that completes when it is.
    /// </returns>
    ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken);
}
