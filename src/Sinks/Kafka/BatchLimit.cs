namespace CdcService.Sinks.Kafka;

/// <summary>
/// A broker applies its size limit to a whole batch of records, and does not say what the limit is. So after a refusal
/// the batches are made smaller, and a record is blamed only when it was sent alone.
/// </summary>
internal sealed class BatchLimit
{
    /// <summary>The <c>batch.size</c> to use. Null until a broker has refused a batch.</summary>
    public int? Bytes { get; private set; }

    /// <summary>
    /// Keeps batches well below a size that was refused. The next record that is as large then goes alone, and is blamed at
    /// its first refusal.
    /// </summary>
    public void Lower(long refusedBytes)
    {
        var quarter = Math.Min(refusedBytes / 4, Bytes ?? int.MaxValue);
        Bytes = (int)Math.Max(1, quarter);
    }
}
