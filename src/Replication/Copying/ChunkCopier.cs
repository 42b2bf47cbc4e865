using System.Diagnostics;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Copying;

/// <summary>The table has changed since the chunk was planned, or in such a way that the snapshot cannot show its rows.</summary>
internal sealed class TableChangedException() : Exception("the table was altered or rewritten");

/// <summary>Copies each chunk in a short transaction of its own, which holds only a reader's lock.</summary>
internal sealed class ChunkCopier(SourceDatabase database)
{
    // The catalog tables show the moment of the snapshot, whereas functions such as pg_relation_filenode show the present.
    // Both are checked, because a rewrite in between may have emptied the table for this snapshot, or moved its rows.
    private const string Check = $"""
        select {PublishedTable.FingerprintSql} = $2 and to_regclass($3)::oid = $4
               and ($5 = 0 or exists (select from pg_publication_rel where oid = $5))
               and (select count(*) from unnest($6, $7) planned (oid, filenode) join pg_class leaf using (oid)
                    where leaf.relfilenode = filenode and pg_relation_filenode(oid) = filenode) = cardinality($6)
        from pg_class c where c.oid = $1
        """;

    /// <summary>Copies a chunk under the named snapshot or, if there is no name, under a snapshot of its own.</summary>
    public async Task<ChunkCost> CopyAsync(
        Chunk chunk, string? snapshot, Func<ChangeBuffer, ValueTask> take, CancellationToken cancellationToken)
    {
        var start = Stopwatch.GetTimestamp();
        await using var connection = await database.OpenAsync(cancellationToken);
        await ImportAsync(connection, snapshot, cancellationToken);
        await LockAndCheckAsync(connection, chunk, cancellationToken);

        var weight = 0L;
        var rows = 0;
        await CopyReader.ReadAsync(connection, chunk.Query(), chunk.Table, CountAndTake, cancellationToken);
        await connection.ExecuteAsync("commit", cancellationToken);

        await CheckCompositesAsync(connection, chunk.Source, cancellationToken);
        return new ChunkCost(weight, rows, Stopwatch.GetElapsedTime(start));

        ValueTask CountAndTake(ChangeBuffer buffer)
        {
            weight += buffer.Weight;
            rows += buffer.Count;
            return take(buffer);
        }
    }

    /// <summary>
    /// Returns a segment for each leaf that covers all the pages it has now. Rows that are written later arrive through
    /// the stream.
    /// </summary>
    public async Task<Segment[]> MeasureAsync(IEnumerable<uint> leaves, CancellationToken cancellationToken)
    {
        var segments = await database.QueryAsync(
            """
            select oid, pg_relation_filenode(oid), pages
            from unnest($1) oid, lateral (select pg_relation_size(oid) / current_setting('block_size')::int) size (pages)
            where pages > 0
            """,
            [leaves.ToArray()],
            row => new Segment(
                Leaf: row.GetOid(0),
                Filenode: row.IsDBNull(1) ? 0 : row.GetOid(1),
                Next: 0,
                End: row.GetInt64(2) * Segment.AddressesPerPage),
            cancellationToken);
        return [.. segments];
    }

    /// <summary>Locks what the chunk reads, and throws if the table is no longer the one that the chunk was planned for.</summary>
    private static async Task LockAndCheckAsync(NpgsqlConnection connection, Chunk chunk, CancellationToken cancellationToken)
    {
        var source = chunk.Source;
        try
        {
            // Planning this query locks the table, or those of its partitions that can have the keys.
            var condition = source.IsPartitioned() ? chunk.Condition() : "true";
            await connection.ExecuteAsync($"select from {chunk.From} where {condition} limit 0", cancellationToken);

            Leaf[] leaves = chunk.Range is { } range ? [new(range.Leaf, Sql: "", range.Filenode, WasAttached: false)] : source.Leaves;
            object[] planned =
            [
                source.Oid,
                source.Fingerprint,
                chunk.Relation.Sql,
                chunk.Relation.Oid,
                source.Membership,
                Array.ConvertAll(leaves, leaf => leaf.Oid),
                Array.ConvertAll(leaves, leaf => leaf.Filenode),
            ];
            var isAsPlanned = await connection.QueryAsync(Check, planned, row => row.GetFieldValue<bool?>(0), cancellationToken);
            if (isAsPlanned is not [true])
                throw new TableChangedException();
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.InvalidSchemaName)
        {
            throw new TableChangedException();
        }
    }

    /// <summary>
    /// Throws if one of the table's composite types has been altered. This is checked after the copy, because no lock on
    /// the table keeps a type from being altered while its values are written out.
    /// </summary>
    private static async Task CheckCompositesAsync(NpgsqlConnection connection, PublishedTable table, CancellationToken cancellationToken)
    {
        var composites = table.Types()
            .Where(type => !type.IsEnum)
            .ToList();
        if (composites.Count == 0)
            return;

        var versionSums = await connection.QueryAsync(
            "select coalesce(sum(xmin::text::int8), 0)::int8 from pg_attribute "
            + "where attrelid = any (array(select typrelid from pg_type where oid = any ($1))) and attnum > 0",
            [composites.ConvertAll(type => type.Oid).ToArray()],
            row => row.GetInt64(0),
            cancellationToken);
        if (versionSums[0] != composites.Sum(type => type.VersionSum))
            throw new TableChangedException();
    }

    /// <summary>Begins the chunk's transaction, and imports the snapshot into it if one is named.</summary>
    private static async Task ImportAsync(NpgsqlConnection connection, string? snapshot, CancellationToken cancellationToken)
    {
        try
        {
            var setSnapshot = snapshot is null ? "" : $"set transaction snapshot {Sql.Literal(snapshot)};";

            // Sequential scans are turned off, because the planner may otherwise scan the whole table for each range of it.
            await connection.ExecuteAsync(
                SourceDatabase.BeginReadingSql + setSnapshot + "set local enable_seqscan = off", cancellationToken);
        }
        catch (PostgresException e) when (!ErrorPolicy.IsTransient(e))
        {
            throw new SourceUnavailableException($"the snapshot that was being copied has ended ({e.MessageText})", e);
        }
    }
}
