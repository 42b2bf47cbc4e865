using System.Diagnostics;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Copying;

/// <summary>The table is not what a chunk was planned for, or not what the snapshot can show.</summary>
internal sealed class TableChangedException() : Exception("the table was altered or rewritten");

/// <summary>Copies chunks each in a short transaction that holds only a reader's lock.</summary>
internal sealed class ChunkCopier(SourceDatabase database)
{
    // The catalog tables show the snapshot's moment, and the functions the present. A rewrite in between may have emptied
    // the table for this snapshot, or moved its rows.
    private const string Check = $"""
        select {PublishedTable.FingerprintSql} = $2 and to_regclass($3)::oid = $4
               and ($5 = 0 or exists (select from pg_publication_rel where oid = $5))
               and (select count(*) from unnest($6, $7) planned (oid, filenode) join pg_class leaf using (oid)
                    where leaf.relfilenode = filenode and pg_relation_filenode(oid) = filenode) = cardinality($6)
        from pg_class c where c.oid = $1
        """;

    /// <summary>Without a snapshot's name, the chunk has a snapshot of its own.</summary>
    public async Task<ChunkCost> CopyAsync(Chunk chunk, string? snapshot, Func<ChangeBuffer, ValueTask> take, CancellationToken cancellationToken)
    {
        var start = Stopwatch.GetTimestamp();
        await using var connection = await database.OpenAsync(cancellationToken);
        await ImportAsync(connection, snapshot, cancellationToken);
        try
        {
            // Planning locks the table, or the partitions that can have the keys.
            await connection.ExecuteAsync($"select from {chunk.From} where {(chunk.Source.IsPartitioned() ? chunk.Condition() : "true")} limit 0", cancellationToken);
            var source = chunk.Source;
            Leaf[] leaves = chunk.Range is { } range ? [new(range.Leaf, "", range.Filenode, false)] : source.Leaves;
            object[] planned = [source.Oid, source.Fingerprint, chunk.Relation.Sql, chunk.Relation.Oid, source.Membership, Array.ConvertAll(leaves, leaf => leaf.Oid), Array.ConvertAll(leaves, leaf => leaf.Filenode)];
            if (await connection.QueryAsync(Check, planned, row => row.GetFieldValue<bool?>(0), cancellationToken) is not [true])
                throw new TableChangedException();
        }
        catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.InvalidSchemaName)
        {
            throw new TableChangedException();
        }

        var (weight, rows) = (0L, 0);
        await CopyReader.ReadAsync(connection, chunk.Query(), chunk.Table, buffer =>
        {
            (weight, rows) = (weight + buffer.Weight, rows + buffer.Count);
            return take(buffer);
        }, cancellationToken);
        await connection.ExecuteAsync("commit", cancellationToken);

        // No lock on the table keeps a composite type from being altered while its values are written out.
        if (chunk.Source.Types().Where(type => !type.IsEnum).ToList() is [_, ..] composites)
        {
            var versions = await connection.QueryAsync(
                "select coalesce(sum(xmin::text::int8), 0)::int8 from pg_attribute where attrelid = any (array(select typrelid from pg_type where oid = any ($1))) and attnum > 0",
                [composites.ConvertAll(type => type.Oid).ToArray()], row => row.GetInt64(0), cancellationToken);
            if (versions[0] != composites.Sum(type => type.VersionSum))
                throw new TableChangedException();
        }

        return new ChunkCost(weight, rows, Stopwatch.GetElapsedTime(start));
    }

    /// <summary>The whole of each leaf, as it is now. Rows that come later are the stream's.</summary>
    public async Task<Segment[]> MeasureAsync(IEnumerable<uint> leaves, CancellationToken cancellationToken) =>
    [
        .. await database.QueryAsync(
            """
            select oid, pg_relation_filenode(oid), pages from unnest($1) oid, lateral (select pg_relation_size(oid) / current_setting('block_size')::int) size (pages)
            where pages > 0
            """,
            [leaves.ToArray()],
            row => new Segment(row.GetOid(0), row.IsDBNull(1) ? 0 : row.GetOid(1), 0, row.GetInt64(2) * Segment.AddressesPerPage),
            cancellationToken),
    ];

    private static async Task ImportAsync(NpgsqlConnection connection, string? snapshot, CancellationToken cancellationToken)
    {
        try
        {
            // The planner may prefer to scan a whole table for each range of it.
            await connection.ExecuteAsync(
                SourceDatabase.BeginReadingSql + (snapshot is null ? "" : $"set transaction snapshot {Sql.Literal(snapshot)};")
                + "set local enable_seqscan = off",
                cancellationToken);
        }
        catch (PostgresException e) when (!ErrorPolicy.IsTransient(e))
        {
            throw new SourceUnavailableException($"the snapshot that was being copied has ended ({e.MessageText})", e);
        }
    }
}
