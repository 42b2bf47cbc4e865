using CdcService.Replication.Catalog;

namespace CdcService.Replication.State;

/// <summary>
/// A mark on the source that says which pipeline a slot's name belongs to. It outlasts the state, and the slot too.
/// </summary>
/// <param name="Version">The format's version.</param>
/// <param name="Pipeline">The pipeline's id.</param>
/// <param name="Settings">The hash of its <see cref="PipelineSettings"/>.</param>
/// <param name="Name">The pipeline's name, if it has one.</param>
/// <param name="Epoch">The epoch of its slot. Null while it has no slot.</param>
/// <param name="SystemId">The cluster that the OIDs in <paramref name="Tables"/> belong to.</param>
/// <param name="Tables">The tables that the pipeline's masks and filters follow through renames.</param>
internal sealed record SourceMark(
    int Version,
    string Pipeline,
    string Settings,
    string? Name = null,
    long? Epoch = null,
    string? SystemId = null,
    Dictionary<uint, TableMetadata>? Tables = null);
