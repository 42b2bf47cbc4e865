using CdcService.Replication.Primitives;

namespace CdcService.Replication.Connections;

internal enum ManagedService
{
    None,
    Rds,
    Aurora,
    CloudSql,
    Azure,
    Supabase,
    Neon,
}

/// <summary>
/// Words each fix in the way that it can be applied where the server runs, since no managed service allows ALTER SYSTEM.
/// docs/operations/managed.md links to the vendors' pages.
/// </summary>
internal sealed record Remedies(ManagedService Service)
{
    /// <summary>
    /// An SQL expression that names the <see cref="ManagedService"/>. It recognises a service by its administrator's role.
    /// </summary>
    public const string ServiceSql = """
        case when to_regrole('neon_superuser') is not null then 'Neon'
             when to_regrole('supabase_admin') is not null then 'Supabase'
             when to_regrole('azure_pg_admin') is not null then 'Azure'
             when to_regrole('cloudsqlsuperuser') is not null then 'CloudSql'
             when to_regrole('rds_superuser') is null then 'None'
             when to_regproc('aurora_version') is not null or current_setting('apg_ccm_enabled', true) is not null then 'Aurora'
             else 'Rds' end
        """;

    private const string WatchWal = "Alert on the metric cdc_wal_retained_bytes, and run cdc teardown when you retire the pipeline.";

    public static string[] AdminRoles { get; } =
        ["rds_superuser", "cloudsqlsuperuser", "azure_pg_admin", "supabase_admin", "neon_superuser"];

    /// <summary>The service's name for messages. Null for a server that its users run themselves.</summary>
    public string? Name => Service switch
    {
        ManagedService.None => null,
        ManagedService.Rds => "Amazon RDS",
        ManagedService.Aurora => "Amazon Aurora",
        ManagedService.CloudSql => "Google Cloud SQL",
        ManagedService.Azure => "Azure Database for PostgreSQL",
        _ => $"{Service}",
    };

    public string WalLevel => Service switch
    {
        ManagedService.Rds or ManagedService.Aurora => Setting("rds.logical_replication", "1", needsRestart: true),
        ManagedService.CloudSql => Setting("cloudsql.logical_decoding", "on", needsRestart: true),
        ManagedService.Neon =>
            "In the Neon console, open Settings, Logical Replication, and enable it. That restarts the computes, and cannot be undone.",
        _ => Setting("wal_level", "logical", needsRestart: true),
    };

    /// <summary>What to do when nothing limits the WAL that a slot may hold.</summary>
    public string WalLimit => Service switch
    {
        ManagedService.Azure =>
            $"max_slot_wal_keep_size is read-only on Azure, which drops an unused slot when the storage is nearly full. {WatchWal}",
        ManagedService.Neon => $"Neon drops a slot that falls far behind. {WatchWal}",
        ManagedService.CloudSql => WatchWal,
        _ => Setting("max_slot_wal_keep_size", "50GB", needsRestart: false),
    };

    /// <summary>How the service drops an idle slot by itself. Null if it does not.</summary>
    public string? IdleSlots => Service == ManagedService.Neon
        ? "Neon drops a slot that makes no progress for about 40 hours. Keep cdc running, or go on with cdc resync afterwards."
        : null;

    /// <summary>Says how to bypass a pooler. It goes by the host's name alone, because the server may not have been reached.</summary>
    public static string DirectConnection(string host)
    {
        if (host.Contains("supabase", StringComparison.OrdinalIgnoreCase))
            return "Use Supabase's direct connection, db.PROJECT.supabase.co:5432, which needs IPv6 or the IPv4 add-on.";
        if (host.Contains("-pooler.", StringComparison.OrdinalIgnoreCase))
            return "Take -pooler out of the host's name.";
        return "Connect to the server's own host and port.";
    }

    public string Replication(string role) => Service switch
    {
        ManagedService.Rds or ManagedService.Aurora =>
            $"Run GRANT rds_replication TO {Sql.Identifier(role)}; "
            + "With IAM authentication, also set rds.iam_auth_for_replication to 1.",
        ManagedService.Neon =>
            "Neon cannot grant that by SQL. Create a role in its console, CLI or API, which has it, and connect as that.",
        ManagedService.Supabase => "Connect as the role postgres, which may, through the direct connection.",
        _ => $"Run ALTER ROLE {Sql.Identifier(role)} REPLICATION;",
    };

    public string Setting(string name, string value, bool needsRestart) => Service switch
    {
        ManagedService.None =>
            $"Run ALTER SYSTEM SET {name} = {AsSql(value)}; and {(needsRestart ? "restart the server." : "SELECT pg_reload_conf();")}",
        ManagedService.Supabase when name.StartsWith("max_", StringComparison.Ordinal) =>
            $"Run: supabase postgres-config update --config {name}={value} --experimental",
        ManagedService.Supabase or ManagedService.Neon => $"Only {Name}'s support can change {name}.",
        _ when name == "synchronous_standby_names" => $"{Name} sets {name} itself, so ask its support.",
        ManagedService.CloudSql => $"Set the database flag {name} to {value}{(needsRestart ? ", which restarts the instance" : "")}.",
        ManagedService.Azure => $"Set the server parameter {name} to {value}{(needsRestart ? ", and restart the server" : "")}.",
        ManagedService.Aurora when needsRestart => $"Set {name} to {value} in the cluster's parameter group, and reboot the writer.",
        _ => $"Set {name} to {value} in the instance's parameter group{(needsRestart ? ", and reboot it" : "")}.",
    };

    private static string AsSql(string value) => value is "logical" || long.TryParse(value, out _) ? value : Sql.Literal(value);
}
