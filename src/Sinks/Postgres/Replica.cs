using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>One copy in the target, on one connection. Each method is one or more transactions there.</summary>
internal sealed class Replica
{
    // Each new table holds its locks until the commit, and the server has room for only so many.
    private const int TablesAtOnce = 25;

    private readonly ReplicaSettings _settings;
    private readonly Database _target;
    private readonly CopyPosition _position;
    private readonly TableRecords _records;
    private readonly TableKeeper _tables;
    private readonly GroupCommit _commits;
    private bool _mayLoop;

    private Replica(ReplicaSettings settings, Database target, CopyPosition position, TableRecords records, bool isReplicaRole)
    {
        _settings = settings;
        _target = target;
        _position = position;
        _records = records;
        var types = new TargetTypes(target, settings);
        var foreignKeys = new ForeignKeys(target, settings.Log, areEnforced: !isReplicaRole);
        _tables = new TableKeeper(target, records, types, settings);
        _commits = new GroupCommit(target, position, _tables, types, foreignKeys, settings.Log);
    }

    public static async Task<Replica> OpenAsync(ReplicaSettings settings, Database target, History history)
    {
        var source = await SourceFacts.ReadAsync(settings.Source, target);
        if (source.IsTarget)
            throw new CdcException(CdcErrorKind.Configuration, $"The sink \"{settings.Name}\" cannot run. {SourceFacts.IsTargetMessage}");
        if (await target.ValueAsync<bool>("select pg_is_in_recovery()"))
            throw new IOException("the target is a standby, which takes no writes");
        try
        {
            var position = await CopyPosition.FindAsync(target, settings.Name, history);
            await WriterSession.TakeOverAsync(target, position.Id);
            await WriterSession.SetOriginAsync(target, position.Id, settings);
            await position.LoadAsync(settings.Name, history);
            var records = await TableRecords.OpenAsync(target, position.Id, history.Source);
            await source.TryShareLocaleAsync(target);

            // A batch's keys are looked up in the index. At the default cost the planner would often rather read the whole table.
            await target.ExecuteAsync("set random_page_cost = 1");
            var isReplicaRole = await WriterSession.TryBecomeReplicaAsync(target);
            return new Replica(settings, target, position, records, isReplicaRole)
            {
                _mayLoop = settings.Rules.SkippedOrigins.Count == 0 && await WriterSession.IsCapturedAsync(target),
            };
        }
        catch (PostgresException e) when (TargetErrors.IsOfSetup(e))
        {
            throw TargetErrors.OfSetup(e, "keep the sink's position");
        }
    }

    /// <summary>Creates the tables that are missing, and returns the bookmark, if the target can be trusted to be at it.</summary>
    public async Task<Bookmark?> InspectAsync(IReadOnlyList<Table> tables)
    {
        // The doubt is stored with the records that no longer show it, so that a crash cannot lose it.
        await _target.ExecuteAsync("begin");
        var replaced = await _records.AcceptReplacedAsync();
        var hasLostRows = tables.Any(table => replaced.Contains(Sql.Name(table)));
        var stand = _position.Now;
        if (!await _position.HasAllPartsAsync())
            stand = await _position.RestartAsync(Bookmark.Unknown);
        else if (hasLostRows)
            stand = await _position.DoubtAsync();
        await _target.ExecuteAsync("commit");
        _position.Now = stand;

        await PrepareAsync(tables);
        if (stand.Bookmark.Length > 0)
            return Bookmark.Parse(stand.Bookmark);
        foreach (var table in tables)
        {
            if (await TargetTable.ReadAsync(_target, Sql.Name(table)) is { } found && await found.HasRowsAsync(_target))
                return Bookmark.Unknown;
        }

        return null;
    }

    public async Task RestartAsync(Bookmark bookmark)
    {
        await _target.ExecuteAsync("begin");
        var stand = await _position.RestartAsync(bookmark);
        await _target.ExecuteAsync("commit");
        _position.Now = stand;
    }

    public async Task CommitAsync(List<ChangeBatch> batches, Bookmark bookmark)
    {
        if (_mayLoop && batches.Exists(batch => batch[0].Transaction?.Origin?.StartsWith("cdc_", StringComparison.Ordinal) == true))
        {
            _settings.Log.Warn(
                "passes on what another cdc wrote, to a database that is captured too. If they are two directions, the changes "
                + "loop. To end that, give both sinks \"excludeOrigins\": [\"cdc_*\"].");
        }

        // The pipeline went on without naming a bookmark, so it may send again what the parts hold.
        if (_position.IsDoubted)
            await RestartAsync(Bookmark.Unknown);
        await _commits.RunAsync(batches, bookmark);
    }

    /// <summary>Prepares for tables ahead of their rows. A refusal stops nothing yet, since no row may ever come.</summary>
    public async Task TryPrepareAsync(IReadOnlyList<Table> tables)
    {
        try
        {
            await PrepareAsync(tables);
        }
        catch (SinkException e)
        {
            await _target.ExecuteAsync("rollback");
            _tables.RolledBack();
            _settings.Log.Warn($"will stop at the next change of a table. {e.Message}");
        }
    }

    private async Task PrepareAsync(IReadOnlyList<Table> tables)
    {
        var unprepared = await _tables.UnpreparedAsync(tables);
        foreach (var some in unprepared.Chunk(TablesAtOnce))
        {
            await _target.ExecuteAsync("begin");
            _tables.Begin();
            await _position.MoveAsync(_position.Now);
            foreach (var table in some)
                await _tables.PrepareAsync(table);
            await _target.ExecuteAsync("commit");
        }
    }
}
