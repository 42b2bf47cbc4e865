using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>The <c>CONNECTION LIMIT</c> of a role or a database.</summary>
/// <param name="Kind"><c>ROLE</c> or <c>DATABASE</c>.</param>
/// <param name="Name">The name of the role or the database.</param>
/// <param name="Connections">How many connections it may have.</param>
internal sealed record ConnectionLimit(string Kind, string Name, int Connections);

/// <summary>What a server says of itself when a connection is made.</summary>
internal sealed record ServerInfo(
    int Version, bool IsStandby, string WalLevel, string Database, string Role, string Encoding, TimeSpan WalSenderTimeout, long StartedAt)
{
    private const string Query = $"""
        select pg_is_in_recovery(), current_setting('wal_level'), current_database()::text, current_user::text,
               current_setting('server_encoding'), current_setting('wal_sender_timeout')::interval, pg_postmaster_start_time(),
               session_user::text, {Remedies.ServiceSql},
               tightest.kind, tightest.name, tightest.connections, {SynchronousStandbys.SettingSql}
        from (select) one left join (
            select * from (
                select 'ROLE', rolname::text, rolconnlimit from pg_roles where rolname = session_user
                union all
                select 'DATABASE', datname::text, datconnlimit from pg_database where datname = current_database())
                limits (kind, name, connections)
            where connections >= 0 and not (select rolsuper from pg_roles where rolname = session_user)
            order by connections limit 1) tightest on true
        """;

    /// <summary>The role that logged in. It differs from <see cref="Role"/> if the <c>role</c> setting has a default.</summary>
    public string Login { get; init; } = Role;

    public string SynchronousNames { get; init; } = "";

    public Remedies Remedies { get; init; } = new(ManagedService.None);

    /// <summary>The lower of the role's and the database's connection limits. Null if neither has one that applies.</summary>
    public ConnectionLimit? ConnectionLimit { get; init; }

    public static async Task<ServerInfo> ReadAsync(NpgsqlConnection connection, CancellationToken cancellationToken)
    {
        await connection.ExecuteAsync($"begin; set local search_path = {SessionSettings.OwnPath}", cancellationToken);
        var info = await connection.QueryAsync(
            Query,
            [],
            row => new ServerInfo(
                Version: connection.PostgreSqlVersion.Major,
                IsStandby: row.GetBoolean(0),
                WalLevel: row.GetString(1),
                Database: row.GetString(2),
                Role: row.GetString(3),
                Encoding: row.GetString(4),
                WalSenderTimeout: row.GetTimeSpan(5),
                StartedAt: row.GetDateTime(6).Ticks)
            {
                Login = row.GetString(7),
                SynchronousNames = row.GetString(12),
                Remedies = new Remedies(Enum.Parse<ManagedService>(row.GetString(8))),
                ConnectionLimit = row.IsDBNull(9) ? null : new ConnectionLimit(row.GetString(9), row.GetString(10), row.GetInt32(11)),
            },
            cancellationToken);
        await connection.ExecuteAsync("commit", cancellationToken);
        return info[0];
    }

    public void RequireLogicalReplication()
    {
        if (WalLevel != "logical")
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"The server's wal_level is \"{WalLevel}\", and change data capture needs \"logical\". "
                + Remedies.WalLevel);
        }

        if (IsStandby && Version < 16)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"The server is a standby, which PostgreSQL {Version} cannot decode on. Connect to the primary.");
        }
    }
}
