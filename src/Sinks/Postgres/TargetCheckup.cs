using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>What <c>cdc doctor</c> checks in the target. It changes nothing there.</summary>
internal sealed class TargetCheckup(ReplicaSettings settings, Database target, SinkCheckup checkup)
{
    private static readonly string[] Privileges = ["SELECT", "INSERT", "UPDATE", "DELETE"];
    private static readonly string[] OwnTables = [CopyPosition.PositionTable, CopyPosition.PartsTable, TableRecords.RecordTable];

    private readonly SortedSet<string> _grants = new(StringComparer.Ordinal);
    private readonly List<string> _notOwned = [];
    private readonly List<string> _watched = [];
    private string _role = "";

    public static string KeylessWithRows(Table table) =>
        $"{table} has no key, and has rows in the target that this sink did not write. Copying it would delete or double them. "
        + "Empty it there, exclude it, or set source.snapshot to never.";

    public static async Task ReachAsync(string connection, CancellationToken cancellationToken)
    {
        await using var target = await Database.ConnectAsync(connection, cancellationToken);
        if (await target.ValueAsync<bool>("select pg_is_in_recovery()"))
            throw new CdcException(CdcErrorKind.Configuration, "The target is a standby, which takes no writes. Connect to its primary.");
        foreach (var table in OwnTables)
            await SinkDatabase.CheckTableAsync(target.Connection, table, Privileges, cancellationToken);
    }

    public static async Task ExamineAsync(ReplicaSettings settings, SinkCheckup checkup, CancellationToken cancellationToken)
    {
        await using var target = await Database.ConnectAsync(settings.Connection(), cancellationToken);
        await new TargetCheckup(settings, target, checkup).RunAsync();
    }

    private static string Some(List<string> names) =>
        string.Join(", ", names.Take(3)) + (names.Count > 3 ? $" and {names.Count - 3} more" : "");

    private async Task RunAsync()
    {
        _role = (await target.ValueAsync<string>("select quote_ident(current_user)"))!;
        if (checkup.Tables.Count > 0 && !await CheckSourceAsync())
            return;

        var isReplicaRole = await WriterSession.TryBecomeReplicaAsync(target);
        foreach (var table in checkup.Tables)
            await CheckTableAsync(table);
        await CheckTypesAsync();
        await CheckOriginAsync();
        if (_grants.Count > 0)
            checkup.Fail($"The role lacks rights in the target. Run there: {string.Join(' ', _grants)}");
        if (_notOwned.Count > 0)
            checkup.Warn($"The role does not own {Some(_notOwned)} in the target, so the sink stops when their columns change.");
        if (!isReplicaRole && _watched.Count > 0)
        {
            checkup.Warn(
                $"The triggers and foreign keys of {Some(_watched)} act on the sink's writes, which makes those slower. To turn them "
                + $"off for the sink, run in the target: ALTER ROLE {_role} SET session_replication_role = replica;");
        }

        checkup.Confirm($"The target can take its {checkup.Tables.Count} table(s).");
    }

    private async Task<bool> CheckSourceAsync()
    {
        var source = await SourceFacts.ReadAsync(settings.Source, target);
        if (source.IsTarget)
            checkup.Fail(SourceFacts.IsTargetMessage);
        var hasMoney = checkup.Tables.Any(table => table.Columns.Any(column => column.DataType.MoneyDigits is not null));
        if (hasMoney && !await source.TryShareLocaleAsync(target))
            checkup.Warn($"The target lacks the locale {source.MoneyLocale}, in which the source writes money. Install it there.");
        return !source.IsTarget;
    }

    private async Task CheckTableAsync(Table table)
    {
        TargetTable? found;
        try
        {
            found = await TargetTable.ReadAsync(target, Sql.Name(table));
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            _grants.Add($"GRANT USAGE ON SCHEMA {Sql.Name(table.Schema)} TO {_role};");
            return;
        }
        catch (SinkException e)
        {
            checkup.Fail(e.Message);
            return;
        }

        await (found is null ? CheckCreatingAsync(table.Schema) : CheckExistingAsync(table, found));
    }

    private async Task CheckCreatingAsync(string schema)
    {
        var grant = await target.ValueAsync<string>(
            """
            select case when n.oid is null and not has_database_privilege(current_database(), 'create')
                        then format('GRANT CREATE ON DATABASE %I TO %I;', current_database(), current_user)
                        when not has_schema_privilege(n.oid, 'create') then format('GRANT CREATE ON SCHEMA %I TO %I;', $1, current_user) end
            from (select) one left join pg_namespace n on n.nspname = $1
            """,
            schema);
        if (grant is not null)
            _grants.Add(grant);
    }

    private async Task CheckExistingAsync(Table table, TargetTable found)
    {
        var lacking = await target.ValueAsync<string>(
            "select string_agg(privilege, ', ') from unnest($2) privilege where not has_table_privilege($1, privilege)",
            found.Oid, Privileges);
        if (lacking is not null)
            _grants.Add($"GRANT {lacking} ON {found.Name} TO {_role};");
        if (!await target.ValueAsync<bool>("select pg_has_role(relowner, 'usage') from pg_class where oid = $1", found.Oid))
            _notOwned.Add(table.ToString());
        if (found.State.IsWatched)
            _watched.Add(table.ToString());
        if (await target.ValueAsync<bool>("select row_security_active($1)", found.Oid))
            checkup.Fail($"Row-level security hides rows of {table} in the target. Run there: ALTER ROLE {_role} BYPASSRLS;");
        else if (lacking is null && !await IsRecordedAsync(found))
            await CheckAdoptingAsync(table, found);
    }

    /// <summary>Checks a table that the user made, and that the sink has not written yet.</summary>
    private async Task CheckAdoptingAsync(Table table, TargetTable found)
    {
        var unfilled = found.Columns.Where(column => column is { IsNotNull: true, FillsItself: false });
        foreach (var column in unfilled.ExceptBy(table.Columns.Select(column => column.Name), column => column.Name))
        {
            checkup.Fail(
                $"The sink has no values for the column {column.Quoted} of {table}, which is NOT NULL in the target. "
                + $"Give it a default, or run there: ALTER TABLE {found.Name} ALTER {column.Quoted} DROP NOT NULL;");
        }

        if (table.KeyColumns.Count == 0 && settings.Source.Snapshot != SnapshotMode.Never && await found.HasRowsAsync(target))
            checkup.Fail(KeylessWithRows(table));
    }

    private async Task<bool> IsRecordedAsync(TargetTable table) =>
        await target.ValueAsync<bool>($"select to_regclass('{TableRecords.RecordTable}') is not null")
        && await target.ValueAsync<bool>($"select exists (select from {TableRecords.RecordTable} where name = $1)", table.Name);

    private async Task CheckTypesAsync()
    {
        await using var source = new SourceTypes(settings.Source, target.Token);
        foreach (var type in await source.UsedByAsync(checkup.Tables))
        {
            if (type.Kind is 'a' or 'm' || await TargetTypes.FindAsync(target, type) != 0)
                continue;
            await CheckCreatingAsync(type.Schema);
            if (type.Extension is null && type.Kind == 'b')
                checkup.Fail($"The type {type.Quoted} is written in C, and is no extension's. Create it in the target.");
            if (type.Extension is { } extension && !await MayCreateAsync(extension))
                checkup.Fail($"The type {type.Quoted} is an extension's. Run in the target: CREATE EXTENSION {Sql.Name(extension)};");
        }
    }

    private Task<bool> MayCreateAsync(string extension) => target.ValueAsync<bool>(
        """
        select bool_or(current_setting('is_superuser')::bool
                       or ((trusted or not superuser) and has_database_privilege(current_database(), 'create')))
        from pg_available_extension_versions where name = $1
        """,
        extension);

    private async Task CheckOriginAsync()
    {
        if (!await WriterSession.IsCapturedAsync(target))
            return;
        var maySetOrigin = await target.ValueAsync<bool>(
            """
            select bool_and(has_function_privilege(oid, 'execute')) from pg_proc
            where proname in ('pg_replication_origin_oid', 'pg_replication_origin_create', 'pg_replication_origin_session_setup')
            """);
        var problem = "The target's changes are captured too, and the role may not set a replication origin, so two directions would "
            + "loop. Run there: GRANT EXECUTE ON FUNCTION pg_replication_origin_oid, pg_replication_origin_create, "
            + $"pg_replication_origin_session_setup TO {_role};";
        var skipsOrigins = settings.Rules.SkippedOrigins.Count > 0;
        if (!maySetOrigin && skipsOrigins)
            checkup.Fail(problem);
        else if (!maySetOrigin)
            checkup.Warn(problem);
        else if (!skipsOrigins)
            checkup.Warn("The target's changes are captured too. In two directions, both sinks need \"excludeOrigins\": [\"cdc_*\"].");
    }
}
