using System.Collections.Concurrent;
using System.Runtime.CompilerServices;
using System.Text.Json;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Types;

namespace CdcService.Replication.Catalog;

/// <summary>Turns Relation messages into <see cref="Table"/>s, with the help of the server's catalog and the memory of it.</summary>
internal sealed class TableCatalog(TypeCatalog types, IEnumerable<KeyValuePair<uint, TableMetadata>> remembered)
{
    private const string Query = $"""
        with recursive {PartitionTree.Sql},
        trees as (
            select root, array_agg(member) filter (where member <> root) partitions,
                   bool_and((select relreplident = 'f' from pg_class where oid = member and member <> root and relkind = 'r')) logs_whole_rows
            from tree group by root)
        select c.oid,
               array(select a.attname::text from pg_constraint p join pg_attribute a on a.attrelid = c.oid and a.attnum = any (p.conkey)
                     where p.conrelid = c.oid and p.contype = 'p' order by a.attnum),
               trees.logs_whole_rows,
               {OwnTable.IsOwnSql},
               array_to_json(array(
                 select json_build_object(
                          'number', a.attnum, 'name', a.attname, 'isNotNull', a.attnotnull,
                          'isGeneratedKey', a.attgenerated <> '' and exists (select from pg_index i where i.indrelid = c.oid and a.attnum = any (i.indkey[:i.indnkeyatts - 1])
                                                  and case c.relreplident when 'i' then i.indisreplident else i.indisprimary end),
                          'default', case when a.attgenerated = '' then pg_get_expr(d.adbin, 0) end,
                          'keyOrdinal', coalesce((select array_position(i.indkey[:i.indnkeyatts - 1], a.attnum) from pg_index i
                                                  where i.indrelid = c.oid and (i.indisprimary or i.indisreplident) order by i.indisprimary desc limit 1), 0))
                 from pg_attribute a left join pg_attrdef d on d.adrelid = a.attrelid and d.adnum = a.attnum
                 where a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped order by a.attnum))::text,
               (select nspname::text from pg_namespace where oid = c.relnamespace), c.relname::text, coalesce(trees.partitions, array[]::oid[])
        from trees, lateral (select * from pg_class where oid = trees.root offset 0) c
        """;

    private readonly ConcurrentDictionary<uint, TableMetadata> _metadata = new(remembered);

    // The moment just before each table's facts were last read. They are new enough for any transaction that was visible then.
    private readonly ConcurrentDictionary<uint, (Lsn WalEnd, Visibility Visible)> _readAt = new();

    private readonly ConditionalWeakTable<PublishedTable, Description> _described = [];

    /// <summary>Raised when something worth saving was learnt.</summary>
    public event Action? Changed;

    public TypeCatalog Types => types;

    public Dictionary<uint, TableMetadata> Metadata() => new(_metadata);

    /// <summary>Each name that a table has been seen with. None for a table that has not been seen.</summary>
    public TableName[] NamesOf(uint oid) => _metadata.GetValueOrDefault(oid)?.Names ?? [];

    /// <summary>Forgets the types and all other facts, whose OIDs may mean something else from now on.</summary>
    public void StartOver(Dictionary<uint, TableMetadata> kept)
    {
        types.Forget();
        _readAt.Clear();
        _metadata.Clear();
        foreach (var (oid, metadata) in kept)
            _metadata[oid] = metadata;
        Changed?.Invoke();
    }

    /// <summary>Forgets tables that were dropped, and that no change which is still to come can be of.</summary>
    public void Forget(HashSet<uint> dropped)
    {
        if (dropped.Count == 0)
            return;
        foreach (var (oid, metadata) in _metadata)
        {
            if (dropped.Contains(oid))
                _ = (_metadata.TryRemove(oid, out _), _readAt.TryRemove(oid, out _));
            else if (metadata.Partitions.Any(dropped.Contains))
                _metadata.TryUpdate(oid, metadata with { Partitions = [.. metadata.Partitions.Except(dropped)] }, metadata);
        }

        Changed?.Invoke();
    }

    public async Task LoadAsync(SourceDatabase database, uint[] oids, CancellationToken cancellationToken)
    {
        var moment = (await database.WalEndAsync(cancellationToken), await Visibility.NowAsync(database, cancellationToken));
        var rows = await database.QueryAsync(
            Query, [oids],
            row => (Oid: row.GetOid(0), Metadata: new TableMetadata(
                [row.GetFieldValue<string[]>(1)], row.GetFieldValue<bool?>(2), row.GetBoolean(3), JsonSerializer.Deserialize(row.GetString(4), CatalogJson.Default.ColumnMetadataArray)!, [new(row.GetString(5), row.GetString(6))], row.GetFieldValue<uint[]>(7))),
            cancellationToken);
        // A partition that is detached keeps the rules of its root.
        var roots = new Lazy<ILookup<uint, TableMetadata>>(() => _metadata.Values.SelectMany(root => root.Partitions, (root, partition) => (root, partition)).ToLookup(pair => pair.partition, pair => pair.root));
        foreach (var (oid, now) in rows)
        {
            if ((_metadata.TryGetValue(oid, out var known) ? known.With(now) : now with { Names = [.. now.Names, .. roots.Value[oid].SelectMany(root => root.Names)] }) is not { } metadata)
                continue;
            _metadata[oid] = metadata;
            Changed?.Invoke();
        }

        foreach (var (oid, _) in rows)
            _readAt[oid] = moment;
    }

    /// <summary>Learns the tables' keys and types.</summary>
    public async Task LoadAsync(SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        await LoadAsync(database, tables.ConvertAll(table => table.Oid).ToArray(), cancellationToken);
        await types.LoadAsync(database, tables.SelectMany(table => table.Columns, (_, column) => column.Type).Distinct(), cancellationToken);
    }

    /// <summary>Brings a relation's <see cref="Relation.Table"/> up to date for a transaction.</summary>
    public async ValueTask ResolveAsync(SourceDatabase database, Relation relation, Transaction transaction, CancellationToken cancellationToken)
    {
        var typeOids = relation.Message.Columns.Select(column => column.TypeOid).Distinct().ToArray();
        if (relation.Table is null || (relation.Layouts.Length > 0 && transaction.CommitLsn >= relation.TypesReadAt))
        {
            // What the transaction itself created is not in the catalog until the transaction is visible.
            if (!typeOids.All(types.Knows) || !_metadata.ContainsKey(relation.Message.RelationId))
                await Visibility.WaitForAsync(database, [transaction.Xid], cancellationToken);
            if (relation.Table is null && !(_readAt.TryGetValue(relation.Message.RelationId, out var read) && transaction.CommitLsn < read.WalEnd && read.Visible.Sees(transaction.Xid)))
                await LoadAsync(database, new[] { relation.Message.RelationId }, cancellationToken);
            if (!typeOids.All(types.Knows) || typeOids.SelectMany(types.CompositesIn).Any())
            {
                // The log's end comes first. Read with the types, it could lie past DDL that their query does not see.
                relation.TypesReadAt = await database.WalEndAsync(cancellationToken);
                await types.LoadAsync(database, typeOids, cancellationToken);
            }
        }

        var layouts = typeOids.SelectMany(types.CompositesIn).SelectMany(type => new[] { TypeCatalog.LayoutAt(type, transaction), type.Layouts[^1] }).ToArray();
        if (relation.Table is null || !layouts.SequenceEqual(relation.Layouts))
        {
            relation.Layouts = layouts;
            var metadata = _metadata.GetValueOrDefault(relation.Message.RelationId);
            (relation.LogsWholeRows, relation.IsOwnTable) = (metadata?.LogsWholeRows, metadata?.IsOwn == true);
            relation.Table = Describe(relation.Message, relation.TypeNames, transaction, relation.Partition);
        }
    }

    /// <summary>The table for rows that are read now.</summary>
    public Table Describe(PublishedTable table)
    {
        var metadata = _metadata.GetValueOrDefault(table.Oid);
        var typesVersion = types.Version;
        if (_described.TryGetValue(table, out var cached) && ReferenceEquals(cached.Metadata, metadata) && cached.TypesVersion == typesVersion)
            return cached.Table;
        var described = Describe(table.AsRelation(), new Dictionary<uint, TypeMessage>(), transaction: null, partition: 0);
        _described.AddOrUpdate(table, new Description(described, metadata, typesVersion));
        return described;
    }

    private Table Describe(RelationMessage message, IReadOnlyDictionary<uint, TypeMessage> typeNames, Transaction? transaction, uint partition)
    {
        var metadata = _metadata.GetValueOrDefault(message.RelationId);
        var columns = message.Columns.Select((column, index) =>
        {
            // Of a type that was dropped before it was ever seen, only the name in the stream is left.
            var known = types.Describe(column.TypeOid, column.TypeModifier);
            var sent = typeNames.GetValueOrDefault(column.TypeOid);
            var type = known is not null ? types.Converter(column.TypeOid, transaction) : PgType.Named(sent.Schema, sent.Name);
            return new Column(index, column.Name, column.TypeOid, known ?? new DataType(sent.Name ?? "unknown", column.TypeModifier), type, metadata?.Find(column.Name));
        }).ToArray();
        return new Table(message.RelationId, message.Schema, message.Name, message.Identity, columns, KeyOf(message, columns, metadata))
        {
            KnownNames = [new(message.Schema, message.Name), .. metadata?.Names ?? []],
            PresentColumns = metadata?.Columns ?? [],
            Partition = partition,
        };
    }

    private static Column[] KeyOf(RelationMessage message, Column[] columns, TableMetadata? metadata)
    {
        Column[] identity = message.Identity == ReplicaIdentity.Full ? [] : Array.FindAll(columns, column => message.Columns[column.Index].IsIdentity);

        // The rest of a key whose generated column is not sent would merge rows.
        var lacksGenerated = metadata?.Columns.Any(key => key.IsGeneratedKey && !Array.Exists(columns, column => column.Metadata?.Number == key.Number)) == true;
        if (lacksGenerated && (message.Identity == ReplicaIdentity.Index || Array.TrueForAll(identity, column => column.KeyOrdinal > 0)))
            return [];
        if ((message.Identity == ReplicaIdentity.Default && identity.Length > 0) || metadata is null)
            return identity;

        // A change from before a key column was renamed still has the old name.
        var names = metadata.PrimaryKeys.LastOrDefault(key => key.All(name => columns.Any(column => column.Name == name)), []);
        var primary = Array.FindAll(columns, column => names.Contains(column.Name));

        // A delete carries only the identity, so a primary key outside the identity index could not name the row.
        return primary.Length > 0 && (identity.Length == 0 || primary.All(identity.Contains)) ? primary : identity;
    }

    private sealed record Description(Table Table, TableMetadata? Metadata, int TypesVersion);
}
