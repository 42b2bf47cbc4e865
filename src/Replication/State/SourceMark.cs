using CdcService.Replication.Catalog;

namespace CdcService.Replication.State;

/// <summary>What the source remembers of the pipeline that a slot's name belongs to. It outlasts the state, and the slot too.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="Pipeline">The pipeline's id.</param>
/// <param name="Settings">The hash of its <see cref="PipelineSettings"/>.</param>
/// <param name="Name">Its name, if it has one.</param>
/// <param name="Epoch">Its slot's epoch. Null while it has no slot.</param>
/// <param name="SystemId">The cluster that the OIDs in <paramref name="Tables"/> are of.</param>
/// <param name="Tables">The tables that its masks and filters follow through renames.</param>
internal sealed record SourceMark(
    int Version, string Pipeline, string Settings, string? Name = null, long? Epoch = null, string? SystemId = null, Dictionary<uint, TableMetadata>? Tables = null);
