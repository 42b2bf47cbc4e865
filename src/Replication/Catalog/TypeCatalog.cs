using System.Collections.Concurrent;
using CdcService.Replication.Connections;
using CdcService.Replication.Types;
using Npgsql;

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
               case when t.oid = 'pg_catalog.money'::regtype then scale(0::money::numeric) else t.typtypmod end,
               array(select enumlabel::text from pg_enum where enumtypid = t.oid order by enumsortorder),
               (select oprnamespace::regnamespace::text from pg_operator
                where oprname = '=' and oprleft = t.oid and oprright = t.oid and oprnamespace = t.typnamespace and t.oid >= 16384)
        from used, lateral (select * from pg_type where oid = used.oid offset 0) t, lateral (
            select coalesce(array_agg(attname::text order by attnum) filter (where not attisdropped), array[]::text[]),
                   coalesce(array_agg(atttypid order by attnum) filter (where not attisdropped), array[]::oid[]),
                   coalesce(array_agg(xmin::text::oid order by age(xmin)::int8 & 4294967295 desc), array[]::oid[]),
                   coalesce(not bool_or(attisdropped), true)
            from pg_attribute where attrelid = t.typrelid and attnum > 0) a (names, types, xids, only_grew)
        """;

    private readonly ConcurrentDictionary<uint, TypeDefinition> _types = new(remembered);

    /// <summary>Raised when something worth saving was learnt.</summary>
    public event Action? Changed;

    /// <summary>Raised, from any task, when a streamed value has a label that its enum was not known to have.</summary>
    public event Action<SentLabel>? LabelSent;

    /// <summary>A counter that rises whenever a definition changes.</summary>
    public int Version { get; private set; }

    public bool HasEnums => _types.Any(type => type.Value.Labels is not null);

    public bool HasLabel(uint type, string label) => _types.GetValueOrDefault(type)?.Labels?.Contains(label) == true;

    public Dictionary<uint, TypeDefinition> UserTypes() => _types.Where(type => type.Key >= TypeDefinition.FirstUserOid).ToDictionary();

    public void Forget() => _types.Clear();

    /// <summary>Forgets types that were dropped, and that no change which is still to come can use.</summary>
    public void Forget(IReadOnlyCollection<uint> dropped)
    {
        foreach (var oid in dropped)
            _types.TryRemove(oid, out _);
        if (dropped.Count > 0)
            Changed?.Invoke();
    }

    public bool Knows(uint oid) => _types.TryGetValue(oid, out var type) && type.Parts().All(Knows);

    /// <summary>Describes a type, with each domain replaced by its base type. Returns null for a type that was never seen.</summary>
    public DataType? Describe(uint oid, int modifier)
    {
        if (_types.GetValueOrDefault(oid) is not { } type)
            return null;
        if (type.Kind == TypeKind.Domain)
            return Describe(type.Inner, modifier >= 0 ? modifier : type.Modifier)?.AsBaseOf(type.Name);

        var element = type.Kind == TypeKind.Array ? Describe(type.Inner, modifier) : null;
        return new DataType(type.Name, modifier, element, type.Labels)
        {
            OperatorSchema = type.OperatorSchema,
            IsComposite = type.Kind == TypeKind.Composite,

            // Money has no modifier of its own, so the query puts the locale's digits in its place.
            MoneyDigits = type is { Kind: TypeKind.Scalar, Name: "money", Modifier: >= 0 } ? type.Modifier : null,
        };
    }

    /// <summary>
    /// The composite types inside a type, including the type itself. Only composites can change the shape of a table's
    /// values without a new Relation message.
    /// </summary>
    public IEnumerable<TypeDefinition> CompositesIn(uint oid)
    {
        if (!_types.TryGetValue(oid, out var type))
            return [];
        var nested = type.Parts().SelectMany(CompositesIn);
        return type.Kind == TypeKind.Composite ? nested.Append(type) : nested;
    }

    /// <summary>Reads these types, and the types that they are made of. A dropped type keeps its last definition.</summary>
    public async Task LoadAsync(SourceDatabase database, IEnumerable<uint> oids, CancellationToken cancellationToken)
    {
        var asked = oids
            .SelectMany(WithParts)
            .Distinct()
            .ToArray();
        var rows = await database.QueryAsync(Query, [asked], row => (Oid: row.GetOid(0), Type: ReadDefinition(row)), cancellationToken);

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
            TypeKind.Composite => new CompositeType([.. Shapes(type, transaction).Select(fields => FieldConverters(fields, transaction))]),
            _ when type.Labels is { } labels && transaction is { } streamed =>
                new EnumType(labels, label => LabelSent?.Invoke(new SentLabel(oid, label, streamed.CommitLsn))),
            _ => PgType.Named(schema: null, type.Name),
        };
    }

    /// <summary>
    /// Finds the layout that a transaction wrote with, or a later one that only has more fields at its end. Returns null
    /// if the transaction wrote with a layout that came and went without being seen.
    /// </summary>
    public static CompositeLayout? LayoutAt(TypeDefinition type, Transaction? transaction)
    {
        var index = Array.FindLastIndex(type.Layouts, layout => transaction is not { } known || layout.Precedes(known));
        if (index == type.Layouts.Length - 1)
            return type.Layouts[index];

        var next = type.Layouts[index + 1];
        if (index >= 0 && !next.WasUnderWay(type.Layouts[index], transaction!.Value))
            return type.Layouts[index];
        return next.OnlyGrew ? next : null;
    }

    private static TypeDefinition ReadDefinition(NpgsqlDataReader row)
    {
        var typeClass = row.GetString(3);
        var baseType = row.GetOid(4);
        var element = row.GetOid(5);
        var walEnd = row.GetLsn(10);
        var kind = typeClass switch
        {
            _ when baseType != 0 => TypeKind.Domain,
            _ when element != 0 => TypeKind.Array,
            "c" => TypeKind.Composite,
            _ => TypeKind.Scalar,
        };
        return new TypeDefinition(
            Name: row.GetString(1),
            Kind: kind,
            Inner: baseType != 0 ? baseType : element,
            Delimiter: row.GetString(2)[0],
            Layouts: kind == TypeKind.Composite ? [ReadLayout(row, walEnd)] : [],
            Modifier: row.GetInt32(11),
            Labels: typeClass == "e" ? row.GetFieldValue<string[]>(12) : null,
            OperatorSchema: row.GetStringOrNull(13));
    }

    private static CompositeLayout ReadLayout(NpgsqlDataReader row, Lsn seenAt)
    {
        var fieldNames = row.GetFieldValue<string[]>(6);
        var fieldTypes = row.GetFieldValue<uint[]>(7);
        var fields = fieldNames.Zip(fieldTypes, (name, type) => new FieldDefinition(name, type));
        var xids = row.GetFieldValue<uint[]>(8).Distinct();
        return new CompositeLayout([.. fields], [.. xids], seenAt, OnlyGrew: row.GetBoolean(9));
    }

    /// <summary>The lists of fields that a composite's values may have in a transaction, at most one of each length.</summary>
    private static IEnumerable<FieldDefinition[]> Shapes(TypeDefinition type, Transaction? transaction)
    {
        if (LayoutAt(type, transaction) is not { } expected)
            return [];

        // The transaction that altered the type may also have written values in the layout before.
        var alteredTheType = expected.Xids is [.., var last] && last == transaction?.Xid;
        var previous = type.Layouts
            .TakeWhile(layout => !ReferenceEquals(layout, expected))
            .TakeLast(alteredTheType ? 1 : 0);

        // A value from before fields were added has only the first of the expected fields.
        var beginnings = Enumerable
            .Range(1, expected.OnlyGrew ? expected.Fields.Length : 0)
            .Select(count => expected.Fields[..count]);
        return previous
            .Prepend(expected)
            .Select(layout => layout.Fields)
            .Concat(beginnings)
            .DistinctBy(fields => fields.Length);
    }

    private CompositeField[] FieldConverters(FieldDefinition[] fields, Transaction? transaction) =>
        fields
            .Select(field => new CompositeField(JsonWriter.PropertyName(field.Name), Converter(field.Type, transaction)))
            .ToArray();

    private IEnumerable<uint> WithParts(uint oid)
    {
        if (!_types.TryGetValue(oid, out var type))
            return [oid];
        return type.Parts()
            .SelectMany(WithParts)
            .Append(oid);
    }

    private void Learn(uint oid, TypeDefinition type)
    {
        if (_types.TryGetValue(oid, out var known)
            && known.Kind == type.Kind
            && known.OperatorSchema == type.OperatorSchema
            && (known.Labels ?? []).SequenceEqual(type.Labels ?? []))
        {
            if (type.Layouts is not [var layout] || known.Layouts is not [.., var last])
                return;

            // A layout is added only if it is newer, since the answer to a later query may have arrived first.
            if (layout.SeenAt < last.SeenAt || layout.Fields.SequenceEqual(last.Fields))
                return;
            type = type with { Layouts = [.. known.Layouts, layout] };
        }

        _types[oid] = type;
        Version++;
        if (oid >= TypeDefinition.FirstUserOid)
            Changed?.Invoke();
    }
}
