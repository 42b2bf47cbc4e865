using System.Data;
using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>Makes a connection the one writer of a copy, with the settings that PostgreSQL's own replication writes under.</summary>
internal static class WriterSession
{
    private const int OriginAttempts = 100;
    private static readonly TimeSpan OriginPause = TimeSpan.FromMilliseconds(20);

    /// <summary>
    /// Ends the session of any earlier writer, and with it the transaction that a frozen instance may have left open. The
    /// pipeline opens a sink only while it holds the state, so the one that opens last is the rightful one.
    /// </summary>
    public static async Task TakeOverAsync(Database target, string id)
    {
        const string Key = "hashtext('cdc: replica') & 2147483647, hashtext($1) & 2147483647";
        const string TryLock = $"select pg_try_advisory_lock({Key})";
        if (await target.ValueAsync<bool>(TryLock, id))
            return;
        try
        {
            await target.ExecuteAsync(
                $"""
                select pg_terminate_backend(pid, 5000) from pg_locks
                where locktype = 'advisory' and granted and objsubid = 2 and array[classid, objid] = array[{Key}]::oid[]
                  and database = (select oid from pg_database where datname = current_database())
                """,
                id);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            // The earlier writer has another role. Its session is waited for instead.
        }

        if (!await target.ValueAsync<bool>(TryLock, id))
            throw new IOException("an earlier writer of this copy is still connected to the target, and its session could not be ended");
    }

    /// <summary>Turns off the target's foreign keys and ordinary triggers for this session. Returns false if the role may not.</summary>
    public static async Task<bool> TryBecomeReplicaAsync(Database target)
    {
        try
        {
            // A role that may not change the setting can still have it as its default.
            await target.ExecuteAsync(
                "select set_config('session_replication_role', 'replica', false) "
                + "where current_setting('session_replication_role') <> 'replica'");
            return true;
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            return false;
        }
    }

    /// <summary>Whether the target's own changes are captured, perhaps by a pipeline in the other direction.</summary>
    public static Task<bool> IsCapturedAsync(Database target) =>
        target.ValueAsync<bool>("select exists (select from pg_replication_slots where database = current_database() and not temporary)");

    /// <summary>Labels this session's transactions with a replication origin, if the role may and the server has room for one.</summary>
    /// <exception cref="CdcException">It cannot, and the sink seems to be one of two directions, which would then loop.</exception>
    public static async Task SetOriginAsync(Database target, string id, ReplicaSettings settings)
    {
        // Origins belong to the whole cluster, and one is used by one session at a time.
        var database = await target.ValueAsync<uint>("select oid from pg_database where datname = current_database()");
        if (await TrySetOriginAsync(target, $"cdc_{id}_{database}") is not { } refusal)
            return;

        // Npgsql closes a connection on any error that tells of a lack of resources.
        if (target.Connection.State != ConnectionState.Open)
        {
            await target.ReconnectAsync(settings.Connection());
            await TakeOverAsync(target, id);
        }

        if (!await IsCapturedAsync(target))
            return;
        var remedy = refusal.SqlState == PostgresErrorCodes.InsufficientPrivilege
            ? "cdc doctor says what to grant."
            : "Drop an origin that is no longer used, or raise max_active_replication_origins (before 18, max_replication_slots).";
        var problem = $"cannot set a replication origin in the target ({refusal.MessageText}), whose changes are captured too. "
            + $"Two directions would loop. {remedy}";
        if (settings.Rules.SkippedOrigins.Count > 0)
            throw new CdcException(CdcErrorKind.Configuration, $"The sink \"{settings.Name}\" {problem}");
        settings.Log.Warn(problem);
    }

    private static async Task<PostgresException?> TrySetOriginAsync(Database target, string origin)
    {
        for (var attempt = 1; ; attempt++)
        {
            try
            {
                await target.ExecuteAsync("select pg_replication_origin_create($1) where pg_replication_origin_oid($1) is null", origin);
                await target.ExecuteAsync("select pg_replication_origin_session_setup($1)", origin);
                return null;
            }
            catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.ObjectInUse && attempt < OriginAttempts)
            {
                // A session that ends gives up its locks a moment before its origin.
                await Task.Delay(OriginPause, target.Token);
            }
            catch (PostgresException e) when (e.SqlState is PostgresErrorCodes.InsufficientPrivilege
                or PostgresErrorCodes.ConfigurationLimitExceeded or PostgresErrorCodes.ObjectNotInPrerequisiteState)
            {
                return e;
            }
        }
    }
}
