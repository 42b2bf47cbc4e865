using Npgsql;

namespace CdcService.Replication.Connections;

/// <param name="Kind"><c>ROLE</c> or <c>DATABASE</c>.</param>
/// <param name="Name">Its name.</param>
/// <param name="Connections">How many it may have.</param>
internal sealed record ConnectionLimit(string Kind, string Name, int Connections);

/// <summary>What a server says of itself when a connection is made.</summary>
internal sealed record ServerInfo(
    int Version, bool IsStandby, string WalLevel, string Database, string Role, string Encoding, TimeSpan WalSenderTimeout, long StartedAt)
{
    private const string Query = $"""
        select pg_is_in_recovery(), current_setting('wal_level'), current_database()::text, current_user::text,
               current_setting('server_encoding'), current_setting('wal_sender_timeout')::interval, pg_postmaster_start_time(),
               session_user::text, {Remedies.ServiceSql}, tightest.kind, tightest.name, tightest.connections, {SynchronousStandbys.SettingSql}
        from (select) one left join (
            select * from (
                select 'ROLE', rolname::text, rolconnlimit from pg_roles where rolname = session_user
                union all select 'DATABASE', datname::text, datconnlimit from pg_database where datname = current_database()) limits (kind, name, connections)
            where connections >= 0 and not (select rolsuper from pg_roles where rolname = session_user) order by connections limit 1) tightest on true
        """;

    /// <summary>The role that logged in, which a default can change to <see cref="Role"/>.</summary>
    public string Login { get; init; } = Role;

    public string SynchronousNames { get; init; } = "";

    public Remedies Remedies { get; init; } = new(ManagedService.None);

    /// <summary>The lower of the role's and the database's. Null if neither has one.</summary>
    public ConnectionLimit? ConnectionLimit { get; init; }

    public static async Task<ServerInfo> ReadAsync(NpgsqlConnection connection, CancellationToken cancellationToken)
    {
        await connection.ExecuteAsync($"begin; set local search_path = {SessionSettings.OwnPath}", cancellationToken);
        var info = await connection.QueryAsync(
            Query,
            [],
            row => new ServerInfo(
                connection.PostgreSqlVersion.Major, row.GetBoolean(0), row.GetString(1), row.GetString(2), row.GetString(3), row.GetString(4), row.GetTimeSpan(5), row.GetDateTime(6).Ticks)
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
            throw new CdcException(CdcErrorKind.Failure, $"The server is a standby, which PostgreSQL {Version} cannot decode on. Connect to the primary.");
    }
}
