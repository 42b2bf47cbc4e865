using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>Changes of one table that are written together, as their net effect.</summary>
internal interface IPendingRows
{
    /// <summary>Returns false if those so far must be written first. The first change is always taken.</summary>
    bool TryAdd(Change change);

    Task WriteAsync();
}
