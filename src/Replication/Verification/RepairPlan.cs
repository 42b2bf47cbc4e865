using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.ReadBack;
using CdcService.Replication.Requests;
using CdcService.Replication.State;
using Npgsql;

namespace CdcService.Replication.Verification;

/// <summary>Turns differences into what <see cref="RepairRequest"/> takes.</summary>
internal static class RepairPlan
{
    public static async Task<List<Damage>> OfAsync(SourceDatabase database, List<ComparedTable> tables, SourceObserver source, CancellationToken cancellationToken)
    {
        var damages = new List<Damage>();
        foreach (var table in tables.Where(table => table.Skipped is null))
        {
            var name = new TableName(table.Table.Schema, table.Table.Name);
            if (table.Source?.QuotedName() is not { } quoted)
            {
                if (table.ToRemove.Count > 0)
                    damages.Add(new Damage(null, [], Removal: new Removal(name, Keys: null)));
                continue;
            }

            var strays = table.ToRemove.ToLookup(key => StrayKey.In(table.Table, key.Split('\0')));
            var others = strays[null].ToList();
            var extra = others.Count == 0 ? [] : table.Table.Key.Length == 0 ? null : await ToRowKeysAsync(database, table, others, source, cancellationToken);
            if (extra is not null && others.Count < table.ToRemove.Count)
                damages.Add(new Damage(null, [], Removal: new Removal(name, [.. strays.Select(stray => stray.Key).OfType<string>()], AreKeysJson: true)));
            if (extra is null || table.ToResend is null)
                damages.Add(new Damage(quoted, [], MayHaveExtraRows: extra is null));
            if (extra is [_, ..] && table.Table.HidesKey)
                damages.Add(new Damage(null, [], Removal: new Removal(name, [.. extra])));
            string[] keys = [.. table.ToResend ?? [], .. table.Table.HidesKey ? [] : extra ?? []];
            if (keys.Length > 0)
                damages.Add(new Damage(quoted, keys));
        }

        return damages;
    }

    /// <summary>
    /// The source lacks an extra row, so the server is asked for its key's text. Null if a delete of that key would not
    /// reach the row, as for a document whose id is no value of the key's type; then only a truncate can remove it.
    /// </summary>
    private static async Task<List<string>?> ToRowKeysAsync(SourceDatabase database, ComparedTable table, List<string> keys, SourceObserver source, CancellationToken cancellationToken)
    {
        var (columns, found) = (table.Table.Key, new Dictionary<string, string>());
        await using var connection = await database.OpenAsync(cancellationToken);
        var types = await connection.QueryAsync(
            "select format_type(oid, -1) from unnest($1) with ordinality t (oid, n) order by n", [Array.ConvertAll(columns, column => column.TypeOid)], row => row.GetString(0), cancellationToken);
        try
        {
            foreach (var some in keys.Select(key => key.Split('\0')).Where(values => values.Length == columns.Length).Chunk(1000))
            {
                var rows = some.Select(values => $"({string.Join(", ", table.Table.AllColumns.Select(column => Array.IndexOf(columns, column) is >= 0 and var i ? $"{Sql.Literal(values[i])}::{types[i]}" : "null"))})");
                await CopyReader.ReadAsync(connection, $"values {string.Join(", ", rows)}", table.Table, buffer =>
                {
                    foreach (var key in Enumerable.Range(0, buffer.Count).Select(index => new Change(buffer, index).Key!.Value))
                        found[source.KeyOf(table.Table, key)] = RowKey.Of(key);
                    return default;
                }, cancellationToken);
            }
        }
        catch (PostgresException e) when (!ErrorPolicy.IsTransient(e))
        {
            return null;
        }

        return keys.TrueForAll(found.ContainsKey) ? [.. found.Values] : null;
    }
}
