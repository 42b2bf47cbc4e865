using CdcService.Replication;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>The indexes that one reindex builds, as one open sink knows them. A table gets its own when it first needs it.</summary>
internal sealed class NewIndexes(SearchClient client, IndexNames live, long id, IndexDefinitions definitions, ILogger logger)
{
    private readonly Indexes _indexes = new(client, live.OfReindex(id), definitions, logger);

    // The UUID of each new index when this sink first saw it, by its name.
    private readonly Dictionary<string, string> _uuids = [];
    private readonly HashSet<string> _inUse = [];
    private bool _hasLeftOutChanges;

    public long Id => id;

    public string NameOf(Table table) => ReindexNames.Of(live.Of(table), id);

    /// <summary>Notes an index that is there already, so that the swap can tell if it has been replaced since.</summary>
    public async Task RememberAsync(string index, CancellationToken cancellationToken)
    {
        if (!_uuids.ContainsKey(index))
            _uuids[index] = await UuidOfAsync(index, cancellationToken);
    }

    /// <summary>Like <see cref="Indexes.PrepareAsync"/>. It is also null while an obstacle stands, which verifying reports.</summary>
    public async Task<IndexTarget?> PrepareAsync(Change example, CancellationToken cancellationToken)
    {
        var name = NameOf(example.Table!);
        if (_inUse.Contains(name))
            return await _indexes.PrepareAsync(example, cancellationToken);
        if (await ReindexObstacles.FindAsync(client, live.Of(example.Table!), id, cancellationToken) is not null)
        {
            _hasLeftOutChanges = true;
            return null;
        }

        var target = await _indexes.PrepareAsync(example, cancellationToken);
        if (target is not null)
            await TakeInUseAsync(name, cancellationToken);
        return target;
    }

    /// <summary>Makes the new indexes ready to be searched, and returns each with the live name that it is to get.</summary>
    /// <exception cref="IOException">One may differ from what was verified.</exception>
    public async Task<List<(string Live, string Index)>> FinishAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        if (_hasLeftOutChanges)
            throw new IOException("a new index could not be written for a while, so it must be verified again");
        var finished = new List<(string, string)>();
        foreach (var table in tables)
        {
            var name = NameOf(table);
            if (!_uuids.ContainsKey(name) && await UuidOfAsync(name, cancellationToken) == "")
            {
                // The table has no rows. It needs an empty index only to take the place of a live one.
                if (await UuidOfAsync(live.Of(table), cancellationToken) == "")
                    continue;
                await _indexes.CreateAsync(name, table, cancellationToken);
                await TakeInUseAsync(name, cancellationToken);
            }

            if (_uuids.GetValueOrDefault(name) != await UuidOfAsync(name, cancellationToken))
                throw new IOException($"the new index {name} was deleted or replaced, so it must be verified again");
            await Searches.RefreshAsync(client, name, cancellationToken);
            finished.Add((live.Of(table), name));
        }

        return finished;
    }

    /// <summary>A template may have put the index in an alias, where searches would find it half full.</summary>
    private async Task TakeInUseAsync(string index, CancellationToken cancellationToken)
    {
        var aliases = new AliasChanges(client);
        await aliases.DetachAsync(index, cancellationToken);
        await aliases.SendAsync(cancellationToken);
        await RememberAsync(index, cancellationToken);
        _inUse.Add(index);
    }

    /// <summary>Empty if there is no such index.</summary>
    private async Task<string> UuidOfAsync(string index, CancellationToken cancellationToken) =>
        string.Join(' ', await IndexUuids.OfAsync(client, [index], cancellationToken));
}
