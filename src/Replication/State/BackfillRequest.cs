using CdcService.Replication.Copying;
using CdcService.Replication.Events;

namespace CdcService.Replication.State;

/// <summary>A backfill or repair that a command leaves in the state, for the service to carry out.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="Tables">The tables' quoted names.</param>
/// <param name="Sink">The sink's name, or null for every sink that takes the table.</param>
/// <param name="Where">A SQL condition on the rows.</param>
/// <param name="Clears">Whether to send a truncate event first.</param>
/// <param name="Keys">Repair only these rows of the one table.</param>
/// <param name="Message">A logical message to send to the one sink again.</param>
/// <param name="Removal">Rows to remove from the one sink.</param>
/// <param name="Reindex">What to do about a reindex of the one sink.</param>
internal sealed record BackfillRequest(
    int Version,
    string[] Tables,
    string? Sink,
    string? Where,
    bool Clears,
    string[]? Keys = null,
    MissedMessage? Message = null,
    Removal? Removal = null,
    ReindexOrder? Reindex = null);

/// <summary>The names are part of the stored format.</summary>
internal enum ReindexOrder
{
    Start,
    Cancel,
}

internal sealed record MissedMessage(string Prefix, byte[] Content);

/// <summary>
/// Rows to remove from a sink that cannot be looked up in the source, because their key is masked or the sink no
/// longer takes their table.
/// </summary>
/// <param name="Table">The table name that the sink has the rows under.</param>
/// <param name="Keys">
/// The rows' keys, as <see cref="RowKey"/>s of the sink's own values. Null for all rows of a table that it no longer takes.
/// </param>
/// <param name="AreKeysJson">Whether the keys are those of <c>StrayKey</c>s instead.</param>
internal sealed record Removal(TableName Table, string[]? Keys, bool AreKeysJson = false);
