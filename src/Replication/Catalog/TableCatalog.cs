using System.Collections.Concurrent;
using System.Runtime.CompilerServices;
using System.Text.Json;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Types;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Turns Relation messages into <see cref="Table"/>s. What a message leaves out comes from the server's catalog, or from
/// what was remembered of that catalog.
/// </summary>
internal sealed class TableCatalog(TypeCatalog types, IEnumerable<KeyValuePair<uint, TableMetadata>> remembered)
{
    private const string Query = $"""
        with recursive {PartitionTree.Sql},
        trees as (
            select root, array_agg(member) filter (where member <> root) partitions,
                   bool_and((select relreplident = 'f' from pg_class
                             where oid = member and member <> root and relkind = 'r')) logs_whole_rows
            from tree group by root)
        select c.oid,
               array(select a.attname::text from pg_constraint p join pg_attribute a on a.attrelid = c.oid and a.attnum = any (p.conkey)
                     where p.conrelid = c.oid and p.contype = 'p' order by a.attnum),
               trees.logs_whole_rows,
               {OwnTable.IsOwnSql},
               array_to_json(array(
                 select json_build_object(
                          'number', a.attnum, 'name', a.attname, 'isNotNull', a.attnotnull,
                          'isGeneratedKey', a.attgenerated <> '' and exists (
                              select from pg_index i
                              where i.indrelid = c.oid and a.attnum = any (i.indkey[:i.indnkeyatts - 1])
                                and case c.relreplident when 'i' then i.indisreplident else i.indisprimary end),
                          'default', case when a.attgenerated = '' then pg_get_expr(d.adbin, 0) end,
                          'keyOrdinal', coalesce((select array_position(i.indkey[:i.indnkeyatts - 1], a.attnum) from pg_index i
                                                  where i.indrelid = c.oid and (i.indisprimary or i.indisreplident)
                                                  order by i.indisprimary desc limit 1), 0))
                 from pg_attribute a left join pg_attrdef d on d.adrelid = a.attrelid and d.adnum = a.attnum
                 where a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped order by a.attnum))::text,
               (select nspname::text from pg_namespace where oid = c.relnamespace), c.relname::text,
               coalesce(trees.partitions, array[]::oid[])
        from trees, lateral (select * from pg_class where oid = trees.root offset 0) c
        """;

    private readonly ConcurrentDictionary<uint, TableMetadata> _metadata = new(remembered);

    // The moment just before each table's metadata was last read. The metadata is new enough for any transaction that
    // was visible at that moment.
    private readonly ConcurrentDictionary<uint, (Lsn WalEnd, Visibility Visible)> _readAt = new();

    private readonly ConditionalWeakTable<PublishedTable, Description> _described = [];

    /// <summary>Raised when something worth saving was learnt.</summary>
    public event Action? Changed;

    public TypeCatalog Types => types;

    public Dictionary<uint, TableMetadata> Metadata() => new(_metadata);

    /// <summary>Every name that a table has been seen with. It is empty for a table that has not been seen.</summary>
    public TableName[] NamesOf(uint oid) => _metadata.GetValueOrDefault(oid)?.Names ?? [];

    /// <summary>
    /// Forgets the types, and replaces all metadata with <paramref name="kept"/>, because the OIDs may mean something
    /// else from now on.
    /// </summary>
    public void StartOver(Dictionary<uint, TableMetadata> kept)
    {
        types.Forget();
        _readAt.Clear();
        _metadata.Clear();
        foreach (var (oid, metadata) in kept)
            _metadata[oid] = metadata;
        Changed?.Invoke();
    }

    /// <summary>Forgets tables that were dropped, and that no change which is still to come can belong to.</summary>
    public void Forget(HashSet<uint> dropped)
    {
        if (dropped.Count == 0)
            return;
        foreach (var (oid, metadata) in _metadata)
        {
            if (dropped.Contains(oid))
            {
                _metadata.TryRemove(oid, out _);
                _readAt.TryRemove(oid, out _);
            }
            else if (metadata.Partitions.Any(dropped.Contains))
            {
                var pruned = metadata with { Partitions = [.. metadata.Partitions.Except(dropped)] };
                _metadata.TryUpdate(oid, pruned, metadata);
            }
        }

        Changed?.Invoke();
    }

    /// <summary>Reads the tables' metadata from the server, and adds it to what is remembered of them.</summary>
    public async Task LoadAsync(SourceDatabase database, uint[] oids, CancellationToken cancellationToken)
    {
        var walEnd = await database.WalEndAsync(cancellationToken);
        var visible = await Visibility.NowAsync(database, cancellationToken);
        var rows = await database.QueryAsync(Query, [oids], row => (Oid: row.GetOid(0), Metadata: ReadMetadata(row)), cancellationToken);
        var rootsByPartition = new Lazy<ILookup<uint, TableMetadata>>(RootsByPartition);
        foreach (var (oid, now) in rows)
        {
            var metadata = _metadata.TryGetValue(oid, out var known) ? known.With(now) : WithNamesOf(rootsByPartition.Value[oid], now);
            if (metadata is null)
                continue;
            _metadata[oid] = metadata;
            Changed?.Invoke();
        }

        foreach (var (oid, _) in rows)
            _readAt[oid] = (walEnd, visible);

        // A detached partition also gets the names of its former root, so that the root's rules still apply to it.
        static TableMetadata WithNamesOf(IEnumerable<TableMetadata> roots, TableMetadata table) =>
            table with { Names = [.. table.Names, .. roots.SelectMany(root => root.Names)] };
    }

    /// <summary>Reads the tables' metadata, such as their keys, and the types of their columns.</summary>
    public async Task LoadAsync(SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        var tableOids = tables.ConvertAll(table => table.Oid).ToArray();
        await LoadAsync(database, tableOids, cancellationToken);

        var typeOids = tables
            .SelectMany(table => table.Columns, (_, column) => column.Type)
            .Distinct();
        await types.LoadAsync(database, typeOids, cancellationToken);
    }

    /// <summary>Brings a relation's <see cref="Relation.Table"/> up to date for a transaction.</summary>
    public async ValueTask ResolveAsync(
        SourceDatabase database, Relation relation, Transaction transaction, CancellationToken cancellationToken)
    {
        var tableOid = relation.Message.RelationId;
        var typeOids = relation.Message.Columns
            .Select(column => column.TypeOid)
            .Distinct()
            .ToArray();
        var compositesMayBeStale = relation.Layouts.Length > 0 && transaction.CommitLsn >= relation.TypesReadAt;
        if (relation.Table is null || compositesMayBeStale)
        {
            // What the transaction itself created is not in the catalog until the transaction is visible.
            if (!typeOids.All(types.Knows) || !_metadata.ContainsKey(tableOid))
                await Visibility.WaitForAsync(database, [transaction.Xid], cancellationToken);
            if (relation.Table is null && !WasReadAfter(tableOid, transaction))
                await LoadAsync(database, new[] { tableOid }, cancellationToken);
            if (!typeOids.All(types.Knows) || typeOids.SelectMany(types.CompositesIn).Any())
            {
                // The end of the WAL is read first. If it were read together with the types, it could lie past DDL that
                // their query does not see.
                relation.TypesReadAt = await database.WalEndAsync(cancellationToken);
                await types.LoadAsync(database, typeOids, cancellationToken);
            }
        }

        // The table is built again if a composite's layout for this transaction, or its newest layout, has changed.
        var layouts = typeOids
            .SelectMany(types.CompositesIn)
            .SelectMany(type => new[] { TypeCatalog.LayoutAt(type, transaction), type.Layouts[^1] })
            .ToArray();
        if (relation.Table is null || !layouts.SequenceEqual(relation.Layouts))
        {
            relation.Layouts = layouts;
            var metadata = _metadata.GetValueOrDefault(tableOid);
            relation.LogsWholeRows = metadata?.LogsWholeRows;
            relation.IsOwnTable = metadata?.IsOwn == true;
            relation.Table = Describe(relation.Message, relation.TypeNames, transaction, relation.Partition);
        }
    }

    /// <summary>Describes a table for rows that are read from it now, rather than sent by the stream.</summary>
    public Table Describe(PublishedTable table)
    {
        var metadata = _metadata.GetValueOrDefault(table.Oid);
        var typesVersion = types.Version;
        if (_described.TryGetValue(table, out var cached)
            && ReferenceEquals(cached.Metadata, metadata)
            && cached.TypesVersion == typesVersion)
        {
            return cached.Table;
        }

        var described = Describe(table.AsRelation(), new Dictionary<uint, TypeMessage>(), transaction: null, partition: 0);
        _described.AddOrUpdate(table, new Description(described, metadata, typesVersion));
        return described;
    }

    private static TableMetadata ReadMetadata(NpgsqlDataReader row) => new(
        PrimaryKeys: [row.GetFieldValue<string[]>(1)],
        LogsWholeRows: row.GetFieldValue<bool?>(2),
        IsOwn: row.GetBoolean(3),
        Columns: JsonSerializer.Deserialize(row.GetString(4), CatalogJson.Default.ColumnMetadataArray)!,
        Names: [new(row.GetString(5), row.GetString(6))],
        Partitions: row.GetFieldValue<uint[]>(7));

    private ILookup<uint, TableMetadata> RootsByPartition() =>
        _metadata.Values
            .SelectMany(root => root.Partitions, (root, partition) => (root, partition))
            .ToLookup(pair => pair.partition, pair => pair.root);

    /// <summary>Whether the transaction had committed, and was visible, when the table's metadata was last read.</summary>
    private bool WasReadAfter(uint tableOid, Transaction transaction) =>
        _readAt.TryGetValue(tableOid, out var read) && transaction.CommitLsn < read.WalEnd && read.Visible.Sees(transaction.Xid);

    private Table Describe(
        RelationMessage message, IReadOnlyDictionary<uint, TypeMessage> typeNames, Transaction? transaction, uint partition)
    {
        var metadata = _metadata.GetValueOrDefault(message.RelationId);
        var columns = message.Columns.Select(DescribeColumn).ToArray();
        var key = KeyOf(message, columns, metadata);
        return new Table(message.RelationId, message.Schema, message.Name, message.Identity, columns, key)
        {
            KnownNames = [new(message.Schema, message.Name), .. metadata?.Names ?? []],
            PresentColumns = metadata?.Columns ?? [],
            Partition = partition,
        };

        Column DescribeColumn(RelationColumn column, int index)
        {
            // If a type was dropped before it was ever read, all that is left of it is the name that the stream sent.
            var known = types.Describe(column.TypeOid, column.TypeModifier);
            var sent = typeNames.GetValueOrDefault(column.TypeOid);
            var converter = known is not null ? types.Converter(column.TypeOid, transaction) : PgType.Named(sent.Schema, sent.Name);
            var dataType = known ?? new DataType(sent.Name ?? "unknown", column.TypeModifier);
            return new Column(index, column.Name, column.TypeOid, dataType, converter, metadata?.Find(column.Name));
        }
    }

    /// <summary>Chooses the columns that identify a row in events: the primary key, the replica identity's, or none.</summary>
    private static Column[] KeyOf(RelationMessage message, Column[] columns, TableMetadata? metadata)
    {
        Column[] identity = message.Identity == ReplicaIdentity.Full
            ? []
            : Array.FindAll(columns, column => message.Columns[column.Index].IsIdentity);

        // If a generated column of the key is not sent, the remaining columns are not unique and would merge rows.
        var lacksGenerated = metadata?.Columns.Any(column => column.IsGeneratedKey && !IsSent(column)) == true;
        if (lacksGenerated && (message.Identity == ReplicaIdentity.Index || Array.TrueForAll(identity, column => column.KeyOrdinal > 0)))
            return [];
        if ((message.Identity == ReplicaIdentity.Default && identity.Length > 0) || metadata is null)
            return identity;

        // A change from before a key column was renamed still has the old name, so the newest key that fits is taken.
        var names = metadata.PrimaryKeys.LastOrDefault(key => key.All(HasColumn), []);
        var primary = Array.FindAll(columns, column => names.Contains(column.Name));

        // A delete carries only the identity's columns, so a primary key outside the identity index could not name the row.
        var deletesCarryPrimary = identity.Length == 0 || primary.All(identity.Contains);
        return primary.Length > 0 && deletesCarryPrimary ? primary : identity;

        bool IsSent(ColumnMetadata known) => Array.Exists(columns, column => column.Metadata?.Number == known.Number);

        bool HasColumn(string name) => columns.Any(column => column.Name == name);
    }

    /// <summary>A cached table, with the metadata and the version of the types that it was built from.</summary>
    private sealed record Description(Table Table, TableMetadata? Metadata, int TypesVersion);
}
