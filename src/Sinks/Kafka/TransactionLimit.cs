namespace CdcService.Sinks.Kafka;

/// <summary>Keeps transactions small enough to commit well within their timeout, as under a quota or over a slow link.</summary>
internal sealed class TransactionLimit
{
    private const long Unlimited = 1L << 40;

    /// <summary>A transaction takes no further change once it has this many bytes.</summary>
    public long Bytes { get; private set; } = Unlimited;

    /// <param name="bytes">The size of a transaction that has ended.</param>
    /// <param name="shareOfTimeout">How long it took, as a share of the timeout.</param>
    /// <param name="isCommitted">Whether it succeeded.</param>
    public void Learn(long bytes, double shareOfTimeout, bool isCommitted)
    {
        if (shareOfTimeout > 0.5)
            Bytes = Math.Max(1, bytes / (isCommitted ? 2 : 8));
        else if (isCommitted && shareOfTimeout < 0.2 && bytes >= Bytes)
            Bytes = Math.Min(Unlimited, bytes * 2);
    }
}
