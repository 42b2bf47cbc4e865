using System.Text.RegularExpressions;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Installs and removes one pipeline's event trigger. That is a schema with a SECURITY DEFINER function, and three event
/// triggers that call the function. DdlTrigger.sql has the function's body.
/// </summary>
internal sealed partial class DdlTrigger(SourceDatabase database, SourceOptions source)
{
    // This becomes part of the function's body, which is compared with the installed one, so even its white space matters.
    private const string FilterSql =
        "concat((select ' (' || string_agg(quote_ident(attname), ', ') || ')' "
        + "from pg_attribute where attrelid = r.prrelid and attnum = any (r.prattrs)),\n"
        + "       ' where (' || pg_get_expr(r.prqual, r.prrelid) || ')')";

    /// <summary>The schema's name, which also begins the triggers' names. It is shortened so that those fit in 63 bytes.</summary>
    private string Name => source.Slot.Length <= 50
        ? $"cdc_ddl_{source.Slot}"
        : $"cdc_ddl_{source.Slot[..37]}_{ShortHash.Of(source.Slot)}";

    /// <summary>Installs, replaces or removes the trigger, so that the server matches <c>source.ddlTrigger</c>.</summary>
    /// <exception cref="CdcException">The change is not possible, as when the role lacks the right to make it.</exception>
    public async Task ApplyAsync(PublicationSet publications, ILogger logger, CancellationToken cancellationToken)
    {
        if (await ChangeAsync(publications.IsOwned, commits: true, cancellationToken))
            logger.TriggerChanged(source.DdlTrigger ? "Installed" : "Removed", Name);
    }

    /// <summary>Tries what <see cref="ApplyAsync"/> would do, and rolls it back. Returns whether there is nothing to do.</summary>
    public async Task<bool> CheckAsync(bool ownsPublication, CancellationToken cancellationToken) =>
        !await ChangeAsync(ownsPublication, commits: false, cancellationToken);

    /// <summary>Whether the role may install the trigger. Only superusers and the administrators of some managed services may.</summary>
    public async Task<bool> MayBeInstalledAsync(CancellationToken cancellationToken)
    {
        if (database.Server.IsStandby)
            return false;
        var privilegedRoles = await database.QueryAsync(
            """
            select from pg_roles
            where (rolname = current_user and rolsuper) or (rolname = 'rds_superuser' and pg_has_role(oid, 'usage'))
            """,
            [],
            _ => 0,
            cancellationToken);
        return privilegedRoles.Count > 0;
    }

    public async Task RemoveAsync(CancellationToken cancellationToken)
    {
        if (!database.Server.IsStandby && await FindAsync(cancellationToken) is { IsOurs: true })
            await RunAsync(DropSql(), commits: true, cancellationToken);
    }

    [GeneratedRegex("@([a-z]+)@")]
    private static partial Regex Placeholder();

    /// <summary>Returns whether the server needed a change. Unless <paramref name="commits"/> is set, it is rolled back.</summary>
    private async Task<bool> ChangeAsync(bool ownsPublication, bool commits, CancellationToken cancellationToken)
    {
        if (source.DdlTrigger && !ownsPublication)
        {
            throw Invalid(
                $"source.ddlTrigger cannot be used, since the publication \"{source.Publication}\" is not this service's. "
                + "Switch it off.");
        }

        if (source.IsTemporary)
            return false;

        var found = await FindAsync(cancellationToken);
        var isAsConfigured = source.DdlTrigger
            ? found is { IsOurs: true, IsEnabled: true } && found.Body == Body()
            : found is not { IsOurs: true };
        if (isAsConfigured)
            return false;

        if (found is { IsOurs: false })
        {
            throw Invalid(
                $"The event trigger needs the schema {Name}, and one of that name was not made by cdc. "
                + "Rename it, or switch source.ddlTrigger off.");
        }

        if (database.Server.IsStandby)
        {
            throw Invalid(
                "The event trigger does not match source.ddlTrigger and source.tables, and a standby cannot change it. "
                + "Run cdc once against the primary.");
        }

        var drop = found is null ? "" : DropSql();
        var create = source.DdlTrigger ? CreateSql() : "";
        await RunAsync(drop + create, commits, cancellationToken);
        return true;

        static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, problem);
    }

    /// <summary>Reads what is installed. Returns null if the trigger's schema does not exist.</summary>
    private async Task<Installed?> FindAsync(CancellationToken cancellationToken)
    {
        var found = await database.QueryAsync(
            """
            select obj_description(n.oid, 'pg_namespace') is not distinct from $2, f.prosrc,
                   (select count(*) = 3 from pg_event_trigger where evtfoid = f.oid and evtenabled = 'A')
            from pg_namespace n left join pg_proc f on f.pronamespace = n.oid and f.proname = 'on_ddl' and f.pronargs = 0
            where n.nspname = $1
            """,
            [Name, SlotComment.For(source.Slot)],
            row => new Installed(IsOurs: row.GetBoolean(0), Body: row.GetStringOrNull(1), IsEnabled: row.GetBoolean(2)),
            cancellationToken);
        return found.SingleOrDefault();
    }

    private async Task RunAsync(string statements, bool commits, CancellationToken cancellationToken)
    {
        try
        {
            await using var connection = await database.OpenAsync(cancellationToken);
            var ending = commits ? "commit" : "rollback";
            await connection.ExecuteAsync(
                $"begin; set local lock_timeout = '5s'; {SessionSettings.ForDdl(statements)} {ending}", cancellationToken);
        }
        catch (PostgresException e) when (
            e.SqlState is PostgresErrorCodes.InsufficientPrivilege or PostgresErrorCodes.DependentObjectsStillExist)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The event trigger {Name} cannot be changed: {e.MessageText}. That takes a superuser. "
                + "Run cdc once with one in source.connection, "
                + $"or switch source.ddlTrigger off and have one run: DROP SCHEMA IF EXISTS {Name} CASCADE;",
                e);
        }
    }

    /// <summary>
    /// An outdated trigger is dropped and created anew. Replacing an object in place would keep its owner, and someone
    /// else may have put it there.
    /// </summary>
    private string DropSql() => $"drop function if exists {Name}.on_ddl() cascade; drop schema {Name};";

    /// <summary>
    /// The function runs with its owner's rights. So its settings are fixed, and no other role gets a right on it or on
    /// its schema.
    /// </summary>
    private string CreateSql() => $"""
        create schema {Name};
        comment on schema {Name} is {Sql.Literal(SlotComment.For(source.Slot))};
        create function {Name}.on_ddl() returns event_trigger language plpgsql security definer
            set search_path = pg_catalog, pg_temp set standard_conforming_strings = on set lock_timeout = '1s' set jit = off
            as {Sql.Literal(Body())};
        revoke all on schema {Name} from public;
        revoke all on function {Name}.on_ddl() from public;
        create event trigger {Name}_drop on sql_drop execute function {Name}.on_ddl();
        create event trigger {Name}_end on ddl_command_end execute function {Name}.on_ddl();
        create event trigger {Name}_pre on ddl_command_start when tag in ('ALTER TABLE') execute function {Name}.on_ddl();
        alter event trigger {Name}_pre enable always;
        alter event trigger {Name}_drop enable always;
        alter event trigger {Name}_end enable always;
        """;

    /// <summary>Returns DdlTrigger.sql with this pipeline's values in place of its placeholders.</summary>
    private string Body()
    {
        var schema = "n.nspname::text";
        var table = "c.relname::text";

        // The trigger does not publish a table that a filter may match, since the service must check the filter first.
        var notFiltered = source.Filters
            .Select(filter => new TableFilter(filter.Tables).ToSql(schema, table, ifUnsure: true))
            .Select(matches => $" and not ({matches})");
        var values = new Dictionary<string, string>
        {
            ["main"] = Sql.Literal(source.Publication),
            ["companion"] = Sql.Literal(Publications.CompanionOf(source)),
            ["comment"] = Sql.Literal(SlotComment.For(source.Slot)),
            ["prefix"] = Sql.Literal(DdlMessage.Prefix + source.Slot),
            ["counter"] = Sql.Literal($"cdc.ddl_{ShortHash.Of(source.Slot)}"),
            ["wanted"] = new TableFilter(source.Tables).ToSql(schema, table, ifUnsure: false) + string.Concat(notFiltered),
            ["fault"] = ReplicaIdentitySql.Fault,
            ["filter"] = database.Server.Version >= 15 ? FilterSql : "''::text",
        };
        using var template = new StreamReader(typeof(DdlTrigger).Assembly.GetManifestResourceStream("DdlTrigger.sql")!);
        return Placeholder().Replace(template.ReadToEnd(), found => values[found.Groups[1].Value]);
    }

    private sealed record Installed(bool IsOurs, string? Body, bool IsEnabled);
}
