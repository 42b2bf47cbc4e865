using System.Collections.Concurrent;
using CdcService.Replication.Connections;
using CdcService.Replication.Types;

namespace CdcService.Replication.Catalog;

/// <summary>Reads type definitions from the server, remembers them, and builds their converters.</summary>
internal sealed class TypeCatalog(IEnumerable<KeyValuePair<uint, TypeDefinition>> remembered)
{
    private const string Query = $"""
        with recursive used (oid) as (
            select unnest($1)
            union
            select part from used, lateral (select * from pg_type where oid = used.oid offset 0) t, lateral (
                select t.typelem union all select t.typbasetype
                union all select atttypid from pg_attribute where attrelid = t.typrelid and attnum > 0) parts (part)
            where part <> 0)
        select t.oid, t.typname::text, t.typdelim::text, t.typtype::text, t.typbasetype,
               case when t.typsubscript = 'pg_catalog.array_subscript_handler'::regproc then t.typelem else 0 end,
               a.names, a.types, a.xids, a.only_grew, {SourceDatabase.WalEndSql},
               t.typtypmod, array(select enumlabel::text from pg_enum where enumtypid = t.oid order by enumsortorder),
               (select oprnamespace::regnamespace::text from pg_operator where oprname = '=' and oprleft = t.oid and oprright = t.oid and oprnamespace = t.typnamespace and t.oid >= 16384)
        from used, lateral (select * from pg_type where oid = used.oid offset 0) t, lateral (
            select coalesce(array_agg(attname::text order by attnum) filter (where not attisdropped), array[]::text[]),
                   coalesce(array_agg(atttypid order by attnum) filter (where not attisdropped), array[]::oid[]),
                   coalesce(array_agg(xmin::text::oid order by age(xmin)::int8 & 4294967295 desc), array[]::oid[]), coalesce(not bool_or(attisdropped), true)
            from pg_attribute where attrelid = t.typrelid and attnum > 0) a (names, types, xids, only_grew)
        """;

    private readonly ConcurrentDictionary<uint, TypeDefinition> _types = new(remembered);

    /// <summary>Raised when something worth saving was learnt.</summary>
    public event Action? Changed;

    /// <summary>Raised, from any task, when a streamed value has a label that its enum was not known to have.</summary>
    public event Action<SentLabel>? LabelSent;

    /// <summary>It rises whenever a definition changes.</summary>
    public int Version { get; private set; }

    public bool HasEnums => _types.Any(type => type.Value.Labels is not null);

    public bool HasLabel(uint type, string label) => _types.GetValueOrDefault(type)?.Labels?.Contains(label) == true;

    public Dictionary<uint, TypeDefinition> UserTypes() => _types.Where(type => type.Key >= TypeDefinition.FirstUserOid).ToDictionary();

    public void Forget() => _types.Clear();

    /// <summary>Forgets types that were dropped, and that no change which is still to come can have.</summary>
    public void Forget(IReadOnlyCollection<uint> dropped)
    {
        foreach (var oid in dropped)
            _types.TryRemove(oid, out _);
        if (dropped.Count > 0)
            Changed?.Invoke();
    }

    public bool Knows(uint oid) => _types.TryGetValue(oid, out var type) && type.Parts().All(Knows);

    /// <summary>Null for a type that was never seen.</summary>
    public DataType? Describe(uint oid, int modifier) => _types.GetValueOrDefault(oid) switch
    {
        null => null,
        { Kind: TypeKind.Domain } domain => Describe(domain.Inner, modifier >= 0 ? modifier : domain.Modifier),
        var type => new DataType(type.Name, modifier, type.Kind == TypeKind.Array ? Describe(type.Inner, modifier) : null, type.Labels) { OperatorSchema = type.OperatorSchema },
    };

    /// <summary>The composite types inside a type, itself included. Only they can change under a table without a Relation message.</summary>
    public IEnumerable<TypeDefinition> CompositesIn(uint oid) =>
        _types.TryGetValue(oid, out var type) ? type.Parts().SelectMany(CompositesIn).Concat(type.Kind == TypeKind.Composite ? [type] : []) : [];

    /// <summary>Reads these types and their parts. A dropped type keeps its last definition.</summary>
    public async Task LoadAsync(SourceDatabase database, IEnumerable<uint> oids, CancellationToken cancellationToken)
    {
        var asked = oids.SelectMany(WithParts).Distinct().ToArray();
        var rows = await database.QueryAsync(Query, [asked], row =>
        {
            var (baseType, element, now) = (row.GetOid(4), row.GetOid(5), row.GetLsn(10));
            var kind = baseType != 0 ? TypeKind.Domain : element != 0 ? TypeKind.Array : row.GetString(3) == "c" ? TypeKind.Composite : TypeKind.Scalar;
            var fields = row.GetFieldValue<string[]>(6).Zip(row.GetFieldValue<uint[]>(7), (name, type) => new FieldDefinition(name, type));
            CompositeLayout[] layouts = kind == TypeKind.Composite ? [new([.. fields], [.. row.GetFieldValue<uint[]>(8).Distinct()], now, row.GetBoolean(9))] : [];
            var labels = row.GetString(3) == "e" ? row.GetFieldValue<string[]>(12) : null;
            return (Oid: row.GetOid(0), Type: new TypeDefinition(row.GetString(1), kind, baseType != 0 ? baseType : element, row.GetString(2)[0], layouts, row.GetInt32(11), labels, row.GetStringOrNull(13)));
        }, cancellationToken);

        lock (_types)
        {
            foreach (var (oid, type) in rows)
                Learn(oid, type);
        }


    }

    /// <summary>The converter for values written in a transaction or, without one, for values read now.</summary>
    public PgType Converter(uint oid, Transaction? transaction)
    {
        if (!_types.TryGetValue(oid, out var type))
            return PgType.Text;
        if (oid < TypeDefinition.FirstUserOid && PgType.BuiltIn(type.Name) is { } builtIn)
            return builtIn;
        return type.Kind switch
        {
            TypeKind.Domain => Converter(type.Inner, transaction),
            TypeKind.Array => new ArrayType(Converter(type.Inner, transaction), _types.GetValueOrDefault(type.Inner)?.Delimiter ?? ','),
            TypeKind.Composite => new CompositeType([.. Shapes(type, transaction).Select(fields =>
                fields.Select(field => new CompositeField(JsonWriter.PropertyName(field.Name), Converter(field.Type, transaction))).ToArray())]),
            _ when type.Labels is { } labels && transaction is { } streamed =>
                new EnumType(labels, label => LabelSent?.Invoke(new SentLabel(oid, label, streamed.CommitLsn))),
            _ => PgType.Named(schema: null, type.Name),
        };
    }

    /// <summary>The layout that a transaction wrote with, or one that it is a beginning of. Null for a shape that came and went unseen.</summary>
    public static CompositeLayout? LayoutAt(TypeDefinition type, Transaction? transaction)
    {
        var index = Array.FindLastIndex(type.Layouts, layout => transaction is not { } known || layout.Precedes(known));
        if (index == type.Layouts.Length - 1 || (index >= 0 && !type.Layouts[index + 1].WasUnderWay(type.Layouts[index], transaction!.Value)))
            return type.Layouts[index];
        return type.Layouts[index + 1].OnlyGrew ? type.Layouts[index + 1] : null;
    }

    /// <summary>The expected shape; the one before, for the transaction that altered the type; and those from before fields were added.</summary>
    private static IEnumerable<FieldDefinition[]> Shapes(TypeDefinition type, Transaction? transaction)
    {
        if (LayoutAt(type, transaction) is not { } expected)
            return [];
        var earlier = type.Layouts.TakeWhile(layout => !ReferenceEquals(layout, expected)).TakeLast(expected.Xids is [.., var last] && last == transaction?.Xid ? 1 : 0);
        var beginnings = Enumerable.Range(1, expected.OnlyGrew ? expected.Fields.Length : 0).Select(count => expected.Fields[..count]);
        return earlier.Prepend(expected).Select(layout => layout.Fields).Concat(beginnings).DistinctBy(fields => fields.Length);
    }

    private IEnumerable<uint> WithParts(uint oid) => _types.TryGetValue(oid, out var type) ? type.Parts().SelectMany(WithParts).Append(oid) : [oid];

    private void Learn(uint oid, TypeDefinition type)
    {
        if (_types.TryGetValue(oid, out var known) && (known.Kind, known.OperatorSchema) == (type.Kind, type.OperatorSchema) && (known.Labels ?? []).SequenceEqual(type.Labels ?? []))
        {
            // A shape is added only if it is newer, since an answer may have been overtaken by a later one.
            if (type.Layouts is not [var layout] || known.Layouts is not [.., var last] || layout.SeenAt < last.SeenAt || layout.Fields.SequenceEqual(last.Fields))
                return;
            type = type with { Layouts = [.. known.Layouts, layout] };
        }

        _types[oid] = type;
        Version++;
        if (oid >= TypeDefinition.FirstUserOid)
            Changed?.Invoke();
    }
}
