using System.Security.Cryptography;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;

namespace CdcService.Replication.Ownership;

/// <summary>
/// Checks that a slot's name, and the publications that were made for it, belong to this pipeline or to nobody. Then it
/// marks them as this pipeline's.
/// </summary>
internal sealed class SlotOwner(PipelineOptions options, PipelineState state, SourceDatabase database, WarningLog warnings)
{
    private readonly SourceOptions _source = options.Source;
    private readonly PipelineSettings _settings = SettingsOf(options);
    private readonly SourceMarks _marks = new(database, options.Source);
    private SourceMark? _written;

    /// <summary>The mark that an earlier run of this pipeline left, once <see cref="CheckAsync"/> has passed.</summary>
    public SourceMark? Found { get; private set; }

    /// <summary>Checks who the owner is. It changes nothing on the source or in the state.</summary>
    /// <exception cref="CdcException">The state, the slot or the publication is another pipeline's.</exception>
    public async Task CheckAsync(CancellationToken cancellationToken)
    {
        var identity = state.Identity;
        var marks = await _marks.ReadAsync(cancellationToken);
        Found = marks.Find(mark => mark.Pipeline == identity.Id) ?? marks.Find(mark => mark.Settings == _settings.Hash);
        if (options.TakesOver)
        {
            Found ??= marks.FirstOrDefault();
            return;
        }

        // A state table keeps each state under its slot's name, so two pipelines with the default names find the same state.
        if (identity.Settings is { } saved)
        {
            var isForeign = saved.HasOtherName(_settings) || (state.Store.IsInDatabase && saved.SharesNothingWith(_settings));
            if (isForeign)
            {
                throw Foreign(
                    $"What {state.Store} holds belongs to {Describe(saved.Name)}.",
                    "its own source.slot, source.publication and state");
            }
        }

        if (Found is not null)
            return;
        if (marks is [var other, ..])
            throw Foreign($"The slot \"{_source.Slot}\" and its publication belong to {Describe(other.Name)}.");
        var hasNoState = identity.Id is null && state.LastSaved is null;
        if (hasNoState && await HasUnmarkedOwnerAsync(cancellationToken))
        {
            throw Foreign(
                $"The slot \"{_source.Slot}\" was made by cdc for other tables, or another publication, than this configuration has.");
        }
    }

    /// <summary>
    /// Gives the pipeline its id and, if it has no state, the table names that the source's mark remembers. Call it before
    /// anything is created.
    /// </summary>
    public async Task ClaimAsync(string systemId, CancellationToken cancellationToken)
    {
        var identity = state.Identity;
        if (state.LastSaved is null && state.Catalog.Metadata().Count == 0 && Found is { Tables: { Count: > 0 } tables })
            await NameMemory.RestoreAsync(state.Catalog, tables, database, isSameCluster: Found.SystemId == systemId, cancellationToken);
        var id = identity.Id ?? Found?.Pipeline ?? RandomNumberGenerator.GetHexString(16, lowercase: true);
        var settings = identity.Settings?.Hash == _settings.Hash ? identity.Settings : _settings;
        await state.SaveIdentityAsync(identity with { Id = id, Settings = settings });
    }

    /// <summary>Writes this pipeline's mark on the source, and warns if there is no place for it.</summary>
    /// <param name="systemId">The cluster's system id.</param>
    /// <param name="epoch">The slot's epoch. Null while there is no slot.</param>
    /// <param name="cancellationToken">Cancels the statements.</param>
    public async Task MarkAsync(string systemId, long? epoch, CancellationToken cancellationToken)
    {
        if (_source.IsTemporary)
            return;
        var tables = NameMemory.Of(state.Catalog, options);
        var mark = new SourceMark(StateJson.Version, state.Identity.Id!, _settings.Hash, options.Name, epoch, systemId, tables);
        var isUnchanged = _written is { Tables.Count: 0 } && tables.Count == 0 && _written.Epoch == epoch;
        if (isUnchanged)
            return;
        if (!await _marks.WriteAsync(mark, cancellationToken))
        {
            warnings.Once(
                $"The slot \"{_source.Slot}\" cannot be marked as this pipeline's, so another cdc could take it while this one is stopped. "
                + "Grant the role CREATE on the database, or raise max_replication_slots.");
        }

        _written = mark;
    }

    public static PipelineSettings SettingsOf(PipelineOptions options)
    {
        var source = options.Source;
        string[] tables = [.. Sorted(source.Tables.Select(pattern => ShortHash.Of(pattern)))];
        string[] destinations = [.. Sorted(options.Sinks.Select(sink => ShortHash.Of(sink.Name, sink.Destination)))];
        var filters = source.Filters.Select(filter => ShortHash.Of([.. filter.Tables, filter.Sql]));
        var routes = options.Sinks.Select(sink => ShortHash.Of([sink.Name, .. sink.Tables ?? []]));
        var filtersAndRoutes = Sorted(filters.Concat(routes));
        var hash = ShortHash.Of([options.Name ?? "", source.Publication, .. tables, .. destinations, .. filtersAndRoutes]);
        return new PipelineSettings(options.Name, tables, destinations, hash);

        static IEnumerable<string> Sorted(IEnumerable<string> hashes) => hashes.Order(StringComparer.Ordinal);
    }

    private static string Describe(string? name) =>
        name is null ? "another pipeline, with other tables or sinks" : $"the pipeline \"{name}\"";

    private static CdcException Foreign(string problem, string fix = "its own source.slot and source.publication") => new(
        CdcErrorKind.Configuration,
        $"{problem} Give this one {fix}."
        + " If it is that pipeline, with a changed configuration, or that one is gone for good, add --take-over.");

    /// <summary>
    /// Judges publications whose comment has only the slot's name and no mark, as the first release writes it. They are
    /// another pipeline's if this configuration would stop using them, or would take a table out of them.
    /// </summary>
    private async Task<bool> HasUnmarkedOwnerAsync(CancellationToken cancellationToken)
    {
        var publications = await SlotComment.PublicationsAsync(database, _source.Slot, cancellationToken);
        var made = publications.ConvertAll(publication => publication.Name);
        if (made.Count == 0 || state.Identity.AcceptedGap is not null)
            return false;
        if (!made.Contains(_source.Publication))
            return await SlotInfo.FindAsync(database, _source.Slot, cancellationToken) is not null;
        var filter = new TableFilter(_source.Tables);
        var members = await PublicationMember.ListAsync(database, [.. made], scope: null, cancellationToken);
        return members.Exists(member => !filter.Matches(member.Table.Schema, member.Table.Name));
    }
}
