using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.ReadBack;
using CdcService.Replication.Requests;
using CdcService.Replication.State;
using Npgsql;

namespace CdcService.Replication.Verification;

/// <summary>Turns the differences that a comparison found into the damages that <see cref="RepairRequest"/> takes.</summary>
internal static class RepairPlan
{
    public static async Task<List<Damage>> OfAsync(
        SourceDatabase database, List<ComparedTable> tables, SourceObserver source, CancellationToken cancellationToken)
    {
        var damages = new List<Damage>();
        foreach (var table in tables.Where(table => table.Skipped is null))
        {
            var name = new TableName(table.Table.Schema, table.Table.Name);
            if (table.QuotedName is not { } quoted)
            {
                // Only the sink has this table, so all its rows are removed.
                if (table.ToRemove.Count > 0)
                    damages.Add(new Damage(null, [], Removal: new Removal(name, Keys: null)));
                continue;
            }

            // The extra rows are either strays, which are stored under other key columns than the table has now, or others.
            var strays = table.ToRemove.ToLookup(key => StrayKey.In(table.Table, key.Split('\0')));
            var others = strays[null].ToList();

            // These are the row keys of the others. Null means that no delete can name them, so the table must be emptied.
            List<string>? extra = [];
            if (others.Count > 0)
                extra = table.Table.Key.Length == 0 ? null : await ToRowKeysAsync(database, table, others, source, cancellationToken);

            if (extra is not null && others.Count < table.ToRemove.Count)
            {
                var strayKeys = strays.Select(stray => stray.Key).OfType<string>();
                damages.Add(new Damage(null, [], Removal: new Removal(name, [.. strayKeys], AreKeysJson: true)));
            }

            if (extra is null || table.ToResend is null)
                damages.Add(new Damage(quoted, [], MayHaveExtraRows: extra is null));

            // The source cannot be asked about a key that a rule hides, so such rows are deleted directly.
            if (extra is [_, ..] && table.Table.HidesKey)
                damages.Add(new Damage(null, [], Removal: new Removal(name, [.. extra])));

            var extraByKey = table.Table.HidesKey ? null : extra;
            string[] keys = [.. table.ToResend ?? [], .. extraByKey ?? []];
            if (keys.Length > 0)
                damages.Add(new Damage(quoted, keys));
        }

        return damages;
    }

    /// <summary>
    /// Converts the keys of extra rows from their JSON form to <see cref="RowKey"/>s. The source does not have these rows,
    /// so the server is asked to cast each key and give back its text.
    /// </summary>
    /// <returns>
    /// Null if a delete of some key would not reach its row, as for a document whose id is not a value of the key's type.
    /// Only a truncate can remove such a row.
    /// </returns>
    private static async Task<List<string>?> ToRowKeysAsync(
        SourceDatabase database, ComparedTable table, List<string> keys, SourceObserver source, CancellationToken cancellationToken)
    {
        var columns = table.Table.Key;
        var found = new Dictionary<string, string>();
        await using var connection = await database.OpenAsync(cancellationToken);
        var types = await connection.QueryAsync(
            "select format_type(oid, -1) from unnest($1) with ordinality t (oid, n) order by n",
            [Array.ConvertAll(columns, column => column.TypeOid)],
            row => row.GetString(0),
            cancellationToken);
        try
        {
            var batches = keys
                .Select(key => key.Split('\0'))
                .Where(values => values.Length == columns.Length)
                .Chunk(1000);
            foreach (var batch in batches)
            {
                var query = $"values {string.Join(", ", batch.Select(RowSql))}";
                await CopyReader.ReadAsync(connection, query, table.Table, AddKeys, cancellationToken);
            }
        }
        catch (PostgresException e) when (!ErrorPolicy.IsTransient(e))
        {
            return null;
        }

        return keys.TrueForAll(found.ContainsKey) ? [.. found.Values] : null;

        // A row of the table has the key's values in its key columns, and NULL in all others.
        string RowSql(string[] values)
        {
            var cells = table.Table.AllColumns
                .Select(column => Array.IndexOf(columns, column))
                .Select(i => i >= 0 ? $"{Sql.Literal(values[i])}::{types[i]}" : "null");
            return $"({string.Join(", ", cells)})";
        }

        ValueTask AddKeys(ChangeBuffer buffer)
        {
            for (var i = 0; i < buffer.Count; i++)
            {
                var key = new Change(buffer, i).Key!.Value;
                found[source.KeyOf(table.Table, key)] = RowKey.Of(key);
            }

            return default;
        }
    }
}
