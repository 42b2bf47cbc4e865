using CdcService.Replication.Storage;

namespace CdcService.Replication.SinkContract;

/// <summary>What all batches of one connection share.</summary>
internal sealed record BatchOrigin(string Source, History History, Lease Lease)
{
    /// <summary>A placeholder for changes that go to no destination.</summary>
    public static BatchOrigin None { get; } = new("", new History("", 0, 0, 0), new Lease());
}
