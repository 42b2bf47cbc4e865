using CdcService.Replication.Copying;
using CdcService.Replication.Events;

namespace CdcService.Replication.State;

/// <summary>What a command leaves in the state for the service.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="Tables">Quoted names.</param>
/// <param name="Sink">Null for every sink that takes the table.</param>
/// <param name="Where">A SQL condition.</param>
/// <param name="Clears">Send a truncate event first.</param>
/// <param name="Keys">Repair only these rows of the one table.</param>
/// <param name="Message">A logical message to send to the one sink again.</param>
/// <param name="Removal">Rows to remove from the one sink.</param>
internal sealed record BackfillRequest(
    int Version, string[] Tables, string? Sink, string? Where, bool Clears, string[]? Keys = null, MissedMessage? Message = null, Removal? Removal = null);

internal sealed record MissedMessage(string Prefix, byte[] Content);

/// <summary>Rows of a sink that the source cannot be asked about: those under a masked key, or of a table that the sink no longer takes.</summary>
/// <param name="Table">The name that the sink has them under.</param>
/// <param name="Keys">As <see cref="RowKey"/>s of the sink's own values. Null for all rows of a table that it no longer takes.</param>
/// <param name="AreKeysJson">The keys are <c>StrayKey</c>s instead.</param>
internal sealed record Removal(TableName Table, string[]? Keys, bool AreKeysJson = false);
