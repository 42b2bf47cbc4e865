using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// Writes some batches as one transaction of the target. Source transactions that have ended are applied, the beginning of
/// one that has not is stored as parts, and the position moves. If the target refuses a row, all that is tried again, with care.
/// </summary>
internal sealed class GroupCommit(
    Database target, CopyPosition position, TableKeeper tables, TargetTypes types, ForeignKeys foreignKeys, ReplicaLog log)
{
    private readonly ChangeApplier _applier = new(target, tables, foreignKeys, log);

    // The obstacles that could not be removed for this group. Rows that meet one are refused like any other.
    private readonly HashSet<string> _lasting = [];

    public async Task RunAsync(List<ChangeBatch> batches, Bookmark bookmark)
    {
        var group = Group.Of(batches, bookmark, position.Now);
        _lasting.Clear();
        var isCareful = false;
        while (true)
        {
            try
            {
                await TryAsync(group, isCareful);
                foreignKeys.Committed(expectsMore: group.Ended.Any(change => change.Operation == Operation.Read));
                return;
            }
            catch (PostgresException e) when (TargetErrors.IsOfRow(e))
            {
                await target.ExecuteAsync("rollback");
                var touched = tables.Touched;
                tables.RolledBack();

                // A foreign key may have failed only because the first try does not keep the source's order.
                var mayBeOfOrder = !isCareful && e.SqlState == PostgresErrorCodes.ForeignKeyViolation;
                if (!mayBeOfOrder && ObstacleOf(e) is { } obstacle)
                    await RemoveAsync(obstacle, e, touched);
                else if (!isCareful)
                    isCareful = true;
                else
                    throw TargetErrors.OfRow(e, change: null);
            }
            catch (PostgresException e) when (TargetErrors.IsOfSetup(e))
            {
                throw TargetErrors.OfSetup(e, "apply changes");
            }
        }
    }

    /// <summary>Names what an error ran into, if that may be removed, but only ahead of the transaction.</summary>
    private string? ObstacleOf(PostgresException error)
    {
        var obstacle = error switch
        {
            { SqlState: PostgresErrorCodes.ForeignKeyViolation } => $"{error.SchemaName}.{error.TableName}.{error.ConstraintName}",
            { Routine: "enum_in" } => "a label",
            _ => null,
        };
        return obstacle is null || _lasting.Contains(obstacle) ? null : obstacle;
    }

    private async Task RemoveAsync(string obstacle, PostgresException error, List<Table> touched)
    {
        var isRemoved = error.SqlState == PostgresErrorCodes.ForeignKeyViolation
            ? await foreignKeys.TryPlanSuspensionAsync(error)
            : await types.TryAddLabelsAsync(touched, error);
        if (!isRemoved)
            _lasting.Add(obstacle);
    }

    private async Task TryAsync(Group group, bool isCareful)
    {
        await target.ExecuteAsync("begin; set constraints all deferred");
        tables.Begin();
        await position.MoveAsync(group.Next);
        await foreignKeys.SuspendPlannedAsync();

        // The parts are read one at a time, so that memory does not grow with the transaction. The last one joins the batches,
        // so that a small transaction is applied in one piece wherever a batch happened to end.
        for (var number = 0; number < group.EndedParts; number++)
        {
            using var part = await position.ReadPartAsync(number);
            Change[] changes = number + 1 < group.EndedParts ? [.. part.Changes] : [.. part.Changes, .. group.Ended];
            await ApplyAsync(changes);
        }

        await (group.EndedParts > 0 ? position.DeletePartsAsync() : ApplyAsync(group.Ended));
        await position.AddPartsAsync(position.Now.Parts - group.EndedParts, group.Unfinished);
        await foreignKeys.RestoreAsync();
        await target.ExecuteAsync("commit");
        position.Now = group.Next;

        Task ApplyAsync(ArraySegment<Change> some) =>
            isCareful ? ApplyCarefullyAsync(some, group.Batch) : _applier.ApplyAsync(some, isCareful: false);
    }

    /// <summary>
    /// Halves the changes until the target takes them. In the end they go one by one in the source's order, and one that is still
    /// refused is to blame.
    /// </summary>
    private async Task ApplyCarefullyAsync(ArraySegment<Change> changes, ChangeBatch batch)
    {
        var error = await TryApplyAsync(changes);
        if (error is null)
            return;
        if (changes.Count > 1)
        {
            var half = changes.Count / 2;
            await ApplyCarefullyAsync(changes[..half], batch);
            await ApplyCarefullyAsync(changes[half..], batch);
            return;
        }

        if (error.Routine == "record_in")
            error = await TryWithMoreFieldsAsync(changes, error);
        if (error is null)
            return;
        var refusal = TargetErrors.OfRow(error, changes[0]);
        if (!await batch.TrySetAsideAsync(changes[0], refusal, target.Token))
            throw refusal;
    }

    /// <summary>Applies one change with composites that have grown to fit it. Returns why it is still refused, if it is.</summary>
    private async Task<PostgresException?> TryWithMoreFieldsAsync(ArraySegment<Change> change, PostgresException refusal)
    {
        PostgresException? last = null;
        return await types.TryAddFieldsAsync(change[0].Table!, FitsAsync) ? last : refusal;

        async Task<bool> FitsAsync()
        {
            last = await TryApplyAsync(change);
            return last?.Routine != "record_in";
        }
    }

    private async Task<PostgresException?> TryApplyAsync(ArraySegment<Change> changes)
    {
        await target.ExecuteAsync("savepoint changes");
        try
        {
            await _applier.ApplyAsync(changes, isCareful: true);
            await target.ExecuteAsync("release changes");
            return null;
        }
        catch (PostgresException e) when (TargetErrors.IsOfRow(e) && ObstacleOf(e) is null)
        {
            await target.ExecuteAsync("rollback to changes; release changes");
            tables.RolledBack();
            return e;
        }
    }
}
