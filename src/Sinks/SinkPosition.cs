using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The last change that a destination has, kept with the data itself, so that a change which comes again can be skipped.</summary>
internal readonly record struct SinkPosition(long Epoch, Position Last)
{
    /// <summary>What the destination has of a batch's epoch.</summary>
    public SinkPosition In(ChangeBatch batch) => batch.Epoch == 0 || batch.Epoch == Epoch ? this : new SinkPosition(batch.Epoch, default);
}
