using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>A type as the source's catalog has it.</summary>
/// <param name="Schema">Its schema, unquoted.</param>
/// <param name="Name">Its name, unquoted.</param>
/// <param name="Kind">Its <c>typtype</c>, or <c>a</c> for an array, or <c>t</c> for the type of a table's rows.</param>
/// <param name="Inner">An array's element, a domain's base, a range's subtype, or a multirange's range. Otherwise zero.</param>
/// <param name="Modifier">What a domain gives its base.</param>
/// <param name="Labels">An enum's labels, in order.</param>
/// <param name="Fields">A composite's fields, in order.</param>
/// <param name="Multirange">The quoted name of a range's multirange.</param>
/// <param name="Extension">The extension that it belongs to.</param>
internal sealed record SourceType(
    string Schema, string Name, char Kind, uint Inner, int Modifier, string[] Labels, SourceField[] Fields, string? Multirange,
    string? Extension)
{
    public string Quoted => Sql.Name(Schema, Name);
}

internal sealed record SourceField(string Name, uint Type, int Modifier);

/// <summary>Reads definitions of types from the source. It connects only when one is asked for, and should be disposed soon.</summary>
internal sealed class SourceTypes(SourceOptions options, CancellationToken cancellationToken) : IAsyncDisposable
{
    private const string Query = """
        select n.nspname::text, t.typname::text,
               case when t.typtype = 'b' and t.typsubscript = 'array_subscript_handler'::regproc then 'a'
                    when (select relkind in ('r', 'p') from pg_class where oid = t.typrelid) then 't' else t.typtype::text end,
               coalesce(nullif(t.typbasetype, 0), nullif(t.typelem, 0), r.rngsubtype,
                        (select rngtypid from pg_range where rngmultitypid = t.oid), 0),
               t.typtypmod, array(select enumlabel::text from pg_enum where enumtypid = t.oid order by enumsortorder),
               coalesce(f.names, '{}'), coalesce(f.types, '{}'), coalesce(f.modifiers, '{}'),
               (select format('%s.%I', typnamespace::regnamespace, typname) from pg_type where oid = r.rngmultitypid),
               (select extname::text from pg_depend join pg_extension e on e.oid = refobjid
                where classid = 'pg_type'::regclass and objid = t.oid and deptype = 'e')
        from pg_type t join pg_namespace n on n.oid = t.typnamespace left join pg_range r on r.rngtypid = t.oid, lateral (
            select array_agg(attname::text order by attnum), array_agg(atttypid order by attnum), array_agg(atttypmod order by attnum)
            from pg_attribute where attrelid = t.typrelid and attnum > 0 and not attisdropped) f (names, types, modifiers)
        where t.oid = $1
        """;

    private readonly Dictionary<uint, SourceType?> _known = [];
    private Database? _source;

    /// <summary>Returns null for a type that was dropped.</summary>
    public async Task<SourceType?> FindAsync(uint oid)
    {
        if (_known.TryGetValue(oid, out var known))
            return known;
        if (_source is null)
        {
            _source = await Database.ConnectAsync(options.Connection, cancellationToken);
            await _source.ExecuteAsync("set search_path = pg_catalog, pg_temp");
        }

        var found = await _source.QueryAsync(Query, Read, oid);
        _known[oid] = found.FirstOrDefault();
        return _known[oid];
    }

    /// <summary>Returns the types of the tables' columns that are not built in, and all that those are made of.</summary>
    public async Task<List<SourceType>> UsedByAsync(IEnumerable<Table> tables)
    {
        var used = new Dictionary<uint, SourceType>();
        var waiting = new Queue<uint>(tables.SelectMany(table => table.Columns, (_, column) => column.TypeOid));
        while (waiting.TryDequeue(out var oid))
        {
            if (oid < TargetTypes.FirstUserOid || await FindAsync(oid) is not { } type || !used.TryAdd(oid, type))
                continue;
            waiting.Enqueue(type.Inner);
            foreach (var field in type.Fields)
                waiting.Enqueue(field.Type);
        }

        return [.. used.Values];
    }

    public ValueTask DisposeAsync() => _source?.DisposeAsync() ?? default;

    private static SourceType Read(NpgsqlDataReader row)
    {
        var types = row.GetFieldValue<uint[]>(7);
        var modifiers = row.GetFieldValue<int[]>(8);
        var fields = row.GetFieldValue<string[]>(6).Select((name, index) => new SourceField(name, types[index], modifiers[index]));
        return new SourceType(
            Schema: row.GetString(0),
            Name: row.GetString(1),
            Kind: row.GetString(2)[0],
            Inner: row.GetFieldValue<uint>(3),
            Modifier: row.GetInt32(4),
            Labels: row.GetFieldValue<string[]>(5),
            Fields: [.. fields],
            Multirange: row.IsDBNull(9) ? null : row.GetString(9),
            Extension: row.IsDBNull(10) ? null : row.GetString(10));
    }
}
