using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>The net effect of changes on a table with a key: the keys to delete, and the last values of each row.</summary>
internal sealed class KeyedRows(Database target, Mirror mirror, ReplicaLog log, bool isCareful) : IPendingRows
{
    // A run of new rows is only listed. Their keys are worked out when another kind of change comes, which a load never has.
    private readonly List<PendingRow> _run = [];
    private readonly Dictionary<string, Row> _deleted = [];
    private readonly Dictionary<string, PendingRow> _written = [];

    // Rows that get another key, and both keys of each. No other pending change may have one of those keys, so the order
    // in which a statement moves the rows does not matter.
    private readonly List<PendingRow> _moved = [];
    private readonly List<Row> _oldKeys = [];
    private readonly HashSet<string> _movedKeys = [];

    public bool TryAdd(Change change)
    {
        // Once the stream has written to a table, a backfill may bring rows that the table has.
        mirror.IsFresh &= change.Operation == Operation.Read;

        // A guess that a key is new is safe only where a wrong one fails.
        var seemsNew = mirror.IsKeyUnique && !isCareful && !change.HasUnchanged && (change.Operation == Operation.Insert || mirror.IsFresh);
        if (seemsNew && _written.Count + _deleted.Count + _moved.Count == 0)
        {
            _run.Add(new PendingRow(change.After!.Value, hasUnchanged: false) { IsNew = true });
            return true;
        }

        foreach (var row in _run)
            _written[row.IdentityOf(mirror.Key)] = row;
        _run.Clear();
        var keyValues = change.Key!.Value;
        var key = PendingRow.IdentityOf(keyValues);
        if (change.OldKey is { } oldKey)
            return TryMove(change, oldKey, key);
        if (_movedKeys.Contains(key) || (mirror.KeepsOrderOf(change, isCareful) && IsPending(key)))
            return false;
        if (change.After is not { } after)
        {
            _written.Remove(key);
            _deleted[key] = keyValues;
        }
        else if (_written.TryGetValue(key, out var earlier))
        {
            _written[key] = earlier.Then(after, change.HasUnchanged);
        }
        else
        {
            var isNew = seemsNew || (!change.HasUnchanged && _deleted.ContainsKey(key));
            _written[key] = new PendingRow(after, change.HasUnchanged) { IsNew = isNew };
        }

        return true;
    }

    /// <summary>Rows go before others come, so that a unique value which one gives up is free for another.</summary>
    public async Task WriteAsync()
    {
        var statements = new KeyedStatements(target, mirror, log, isCareful);
        if (_deleted.Count > 0)
            await statements.DeleteAsync([.. _deleted.Values]);

        // If a row is not under its old key, it is looked for under the new one, where a cascade may have put it.
        List<PendingRow> updated = [.. _written.Values.Where(row => !row.IsNew)];
        if (_moved.Count > 0 && await statements.MoveAsync(_moved, _oldKeys) < _moved.Count)
            updated.AddRange(_moved);
        if (updated.Count > 0)
            await UpsertAsync(statements, updated);
        _run.AddRange(_written.Values.Where(row => row.IsNew));
        await RowCopier.CopyAsync(target, mirror, _run);
    }

    private bool IsPending(string key) => _written.ContainsKey(key) || _deleted.ContainsKey(key) || _movedKeys.Contains(key);

    private bool TryMove(Change change, Row oldKey, string key)
    {
        var from = PendingRow.IdentityOf(oldKey);
        if (IsPending(from) || IsPending(key))
            return false;
        _movedKeys.Add(from);
        _movedKeys.Add(key);
        _moved.Add(new PendingRow(change.After!.Value, change.HasUnchanged));
        _oldKeys.Add(oldKey);
        return true;
    }

    private async Task UpsertAsync(KeyedStatements statements, List<PendingRow> rows)
    {
        var written = await statements.UpdateAsync(rows);
        if (written == rows.Count && mirror.IsKeyUnique)
            return;

        // A row is never made up with NULL in place of a value that was not sent.
        var whole = rows.FindAll(row => !row.HasUnchanged);
        if (whole.Count > 0)
            written += await statements.InsertMissingAsync(whole);
        if (written < rows.Count && whole.Count < rows.Count)
        {
            log.Warn(
                $"got an update of {mirror.Source} without its large values, for a row that the target lacks. "
                + "Unless the table is being copied, run: cdc verify --repair");
        }
    }
}
