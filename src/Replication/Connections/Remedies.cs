namespace CdcService.Replication;

/// <summary>Fixes that are spelt differently on managed servers.</summary>
internal static class Remedies
{
    public const string WalLevel = "Run ALTER SYSTEM SET wal_level = logical; and restart the server. "
        + "On RDS and Aurora set rds.logical_replication = 1; on Cloud SQL, the flag cloudsql.logical_decoding = on; on Azure, the server parameter wal_level = LOGICAL.";

    public static string Replication(string role) =>
        $"Run ALTER ROLE {role} REPLICATION; which is the same on Cloud SQL and Azure. On RDS and Aurora: GRANT rds_replication TO {role};";

    public static string Setting(string name, string value, bool needsRestart) =>
        $"Run ALTER SYSTEM SET {name} = {value}; and {(needsRestart ? "restart the server" : "SELECT pg_reload_conf()")}. It has the same name in an RDS parameter group, as a Cloud SQL flag and as an Azure server parameter.";
}
