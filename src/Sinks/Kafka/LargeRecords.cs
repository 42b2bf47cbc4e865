namespace CdcService.Sinks;

/// <summary>What the Kafka sink does with a change whose record is over the size limit.</summary>
public enum LargeRecords
{
    /// <summary>The change stops the sink, or becomes a dead letter.</summary>
    Refuse,

    /// <summary>
    /// Its largest values are replaced by <c>__cdc_value_too_large</c> until it fits, and the header <c>cdc.tooLarge</c> lists
    /// their columns. A change that cannot be made to fit is refused.
    /// </summary>
    Mark,
}
