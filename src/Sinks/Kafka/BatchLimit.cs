namespace CdcService.Sinks.Kafka;

/// <summary>
/// A broker applies its size limit to a whole batch of records, and does not say what the limit is. So after a refusal
/// the batches are made smaller, and a record is blamed only when it was sent alone.
/// </summary>
internal sealed class BatchLimit
{
    private const int Smallest = 1024;

    /// <summary>The <c>batch.size</c> to use. Null until a broker has refused a batch.</summary>
    public int? Bytes { get; private set; }

    public bool SendsRecordsAlone => Bytes == 1;

    public void Lower()
    {
        var quarter = (Bytes ?? 1_000_000) / 4;
        Bytes = quarter > Smallest ? quarter : 1;
    }

    /// <summary>Removes the limit. Call it when one record caused the refusals, since the batches were then not too large.</summary>
    public void Reset() => Bytes = null;
}
