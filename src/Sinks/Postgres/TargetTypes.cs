using System.Text.RegularExpressions;
using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>Finds the source's types in the target by their names, creates those that are missing, and lets them grow.</summary>
internal sealed partial class TargetTypes(Database target, ReplicaSettings settings)
{
    /// <summary>Types with a lower OID are built in.</summary>
    public const uint FirstUserOid = 10000;

    /// <summary>The column's own type modifier. That of a domain's base type belongs to the domain.</summary>
    public static int ModifierOf(Column column) => column.DataType.Domain is null ? column.DataType.Modifier : -1;

    /// <summary>Returns zero if the target lacks the type. An extension may be in another schema there.</summary>
    public static Task<uint> FindAsync(Database target, SourceType type) => target.ValueAsync<uint>(
        """
        select t.oid from pg_type t join pg_namespace n on n.oid = t.typnamespace
        where t.typname = $2 and (n.nspname = $1 or n.oid = (select extnamespace from pg_extension where extname = $3))
        order by n.nspname = $1 desc
        """,
        type.Schema, type.Name, type.Extension ?? "");

    /// <summary>Returns each column's type as SQL for the target.</summary>
    public async Task<List<string>> EnsureAsync(IReadOnlyList<Column> columns)
    {
        await using var source = new SourceTypes(settings.Source, target.Token);
        var oids = new uint[columns.Count];
        foreach (var (index, column) in columns.Index())
            oids[index] = column.TypeOid < FirstUserOid ? 0 : await EnsureAsync(source, column.TypeOid);

        // A type that the source has dropped by now is replaced by its base type if that is built in, and otherwise by text.
        return await target.QueryAsync(
            """
            select coalesce(format_type(coalesce(nullif(known, 0), to_regtype('pg_catalog.' || quote_ident(name))), modifier), 'text')
            from unnest($1, $2, $3) with ordinality given (known, name, modifier, place) order by place
            """,
            row => row.GetString(0),
            oids,
            columns.Select(column => column.DataType.Name).ToArray(),
            columns.Select(ModifierOf).ToArray());
    }

    /// <summary>
    /// Adds the labels that the tables' enums have gained, after a value was refused. Returns false if there is none. No
    /// transaction may be open, since a new label cannot be used until it is committed.
    /// </summary>
    public async Task<bool> TryAddLabelsAsync(List<Table> tables, PostgresException refusal)
    {
        try
        {
            await using var source = new SourceTypes(settings.Source, target.Token);
            var hasAdded = false;
            var mirrored = new List<uint>();
            foreach (var type in (await source.UsedByAsync(tables)).Where(type => type.Kind == 'e'))
            {
                hasAdded |= await TryAddLabelsAsync(type);
                mirrored.Add(await FindAsync(target, type));
            }

            // An enum that the source has dropped by now is known only by the name that the changes have for it.
            var names = tables
                .SelectMany(table => table.Columns)
                .Where(column => column.TypeOid >= FirstUserOid)
                .Select(column => (column.DataType.Element ?? column.DataType).Name);
            return hasAdded || await TryAddRefusedLabelAsync(refusal, [.. mirrored], [.. names]);
        }
        catch (PostgresException e) when (TargetErrors.IsOfSetup(e))
        {
            throw TargetErrors.OfSetup(e, "add a label to an enum");
        }
    }

    /// <summary>
    /// Adds fields that the table's composites have gained, after a value was refused. Values must have exactly the type's fields,
    /// and the refusal names no type, so each way of growing is tried until the row fits. Returns false if none helps.
    /// </summary>
    public async Task<bool> TryAddFieldsAsync(Table table, Func<Task<bool>> fits)
    {
        await using var source = new SourceTypes(settings.Source, target.Token);
        var composites = (await source.UsedByAsync([table])).FindAll(type => type.Kind == 'c');
        return await TryFromAsync(0);

        async Task<bool> TryFromAsync(int first)
        {
            for (var i = first; i < composites.Count; i++)
            {
                var type = composites[i];
                if (await NextFieldAsync(type) is not { } next)
                    continue;
                await target.ExecuteAsync("savepoint field");
                var field = await DefinitionAsync(source, next);
                await target.AlterAsync($"alter type {type.Quoted} add attribute {field}");
                if (await fits() || await TryFromAsync(i))
                {
                    await target.ExecuteAsync("release field");
                    settings.Log.Tell($"adds the field {field} to {type.Quoted} in the target.");
                    return true;
                }

                await target.ExecuteAsync("rollback to field; release field");
            }

            return false;
        }
    }

    [GeneratedRegex("""^invalid input value for enum (?<type>.+?): "(?<label>.*)"\z""", RegexOptions.Singleline)]
    private static partial Regex RefusedLabel();

    private async Task<SourceField?> NextFieldAsync(SourceType type)
    {
        var present = await target.QueryAsync(
            """
            select attname::text from pg_attribute join pg_type t on t.typrelid = attrelid
            where t.oid = $1 and attnum > 0 and not attisdropped
            """,
            row => row.GetString(0),
            await FindAsync(target, type));
        var next = present.Count == 0 ? null : type.Fields.ElementAtOrDefault(present.Count);
        return next is null || present.Contains(next.Name) ? null : next;
    }

    private async Task<bool> TryAddLabelsAsync(SourceType type)
    {
        var oid = await FindAsync(target, type);
        var present = await target.QueryAsync("select enumlabel::text from pg_enum where enumtypid = $1", row => row.GetString(0), oid);
        if (oid == 0 || type.Labels.All(present.Contains))
            return false;

        // They are added from the last to the first, so that each one's successor is there to go before.
        for (var i = type.Labels.Length - 1; i >= 0; i--)
        {
            var place = i + 1 < type.Labels.Length ? $" before {Sql.Text(type.Labels[i + 1])}" : "";
            if (!present.Contains(type.Labels[i]))
                await target.ExecuteAsync($"alter type {type.Quoted} add value {Sql.Text(type.Labels[i])}{place}");
        }

        return true;
    }

    /// <summary>
    /// A backlog can have a label that the source has renamed since. Only the refusal's text still names it. It is added only to
    /// an enum of the source's, given by its OID in the target or by its name, and never to one of the user's own.
    /// </summary>
    private async Task<bool> TryAddRefusedLabelAsync(PostgresException refusal, uint[] mirrored, string[] names)
    {
        if (RefusedLabel().Match(refusal.MessageText) is not { Success: true } match)
            return false;
        var label = match.Groups["label"].Value;
        var type = await target.ValueAsync<string>(
            """
            select format_type(t.oid, null) from pg_type t
            where t.oid = to_regtype($1) and t.typtype = 'e' and octet_length($2) < 64 and (t.oid = any ($3) or t.typname = any ($4))
              and not exists (select from pg_enum where enumtypid = t.oid and enumlabel = $2)
            """,
            match.Groups["type"].Value, label, mirrored, names);
        if (type is not null)
            await target.ExecuteAsync($"alter type {type} add value {Sql.Text(label)}");
        return type is not null;
    }

    /// <summary>Returns the OID in the target of a type of the source, or zero if the source no longer has it.</summary>
    private async Task<uint> EnsureAsync(SourceTypes source, uint oid)
    {
        if (await source.FindAsync(oid) is not { } type)
            return 0;

        // These two come with their inner types, under names that the server may choose.
        if (type.Kind == 'a')
            return await target.ValueAsync<uint>("select typarray from pg_type where oid = $1", await EnsureAsync(source, type.Inner));
        if (type.Kind == 'm')
        {
            var range = await EnsureAsync(source, type.Inner);
            return await target.ValueAsync<uint>("select rngmultitypid from pg_range where rngtypid = $1", range);
        }

        if (await FindAsync(target, type) is > 0 and var found)
            return found;
        await target.EnsureSchemaAsync(type.Schema);
        await CreateAsync(source, type);
        settings.Log.Tell($"creates the type {type.Quoted} in the target.");
        return await FindAsync(target, type);
    }

    private async Task CreateAsync(SourceTypes source, SourceType type)
    {
        if (type.Extension is { } extension)
        {
            if (!await target.ValueAsync<bool>("select exists (select from pg_available_extensions where name = $1)", extension))
                throw new SinkException($"The type {type.Quoted} needs the extension {extension}. Install it on the target's server.");
            await target.ExecuteAsync($"create extension {Sql.Name(extension)} schema {Sql.Name(type.Schema)} cascade");
            return;
        }

        var fields = new List<string>();
        foreach (var field in type.Fields)
            fields.Add(await DefinitionAsync(source, field));
        var inner = type.Kind is 'd' or 'r' ? await NameAsync(source, type.Inner, type.Modifier) : null;
        await target.ExecuteAsync(type.Kind switch
        {
            'e' => $"create type {type.Quoted} as enum ({string.Join(", ", type.Labels.Select(Sql.Text))})",
            'd' => $"create domain {type.Quoted} as {inner}",
            'r' => $"create type {type.Quoted} as range (subtype = {inner}, multirange_type_name = {type.Multirange})",
            'c' => $"create type {type.Quoted} as ({string.Join(", ", fields)})",
            't' => $"create table {type.Quoted} ({string.Join(", ", fields)})",
            _ => throw new SinkException($"The type {type.Quoted} is written in C, and is no extension's. Create it in the target."),
        });
    }

    private async Task<string> DefinitionAsync(SourceTypes source, SourceField field) =>
        $"{Sql.Name(field.Name)} {await NameAsync(source, field.Type, field.Modifier)}";

    private async Task<string> NameAsync(SourceTypes source, uint oid, int modifier)
    {
        var own = await EnsureAsync(source, oid);
        return await target.ValueAsync<string>("select format_type(nullif($1, 0), $2)", own, modifier) ?? "text";
    }
}
