using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>Makes a connection the one writer of a copy, with the settings that PostgreSQL's own replication writes under.</summary>
internal static class WriterSession
{
    public const string OriginGrant = "GRANT EXECUTE ON FUNCTION pg_replication_origin_oid, pg_replication_origin_create, "
        + "pg_replication_origin_session_setup TO";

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

    /// <summary>Labels this session's transactions with a replication origin, if the role may.</summary>
    /// <exception cref="CdcException">It may not, and the sink seems to be one of two directions, which would then loop.</exception>
    public static async Task SetOriginAsync(Database target, string id, ReplicaSettings settings)
    {
        // Origins belong to the whole cluster, and one is used by one session at a time.
        var database = await target.ValueAsync<uint>("select oid from pg_database where datname = current_database()");
        if (await WhyNoOriginAsync(target, $"cdc_{id}_{database}") is not { } cause || !await IsCapturedAsync(target))
            return;
        var problem = $"cannot set a replication origin in the target ({cause}), whose changes are captured too. "
            + $"Two directions would loop. If a right is lacking, run there: {OriginGrant} the role.";
        if (settings.Rules.SkippedOrigins.Count > 0)
            throw new CdcException(CdcErrorKind.Configuration, $"The sink \"{settings.Name}\" {problem}");
        settings.Log.Warn(problem);
    }

    private static async Task<string?> WhyNoOriginAsync(Database target, string origin)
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
                return e.MessageText;
            }
        }
    }
}
