using Npgsql;

namespace CdcService.Replication;

/// <summary>What a server says of itself when a connection is made.</summary>
internal sealed record ServerFacts(
    int Version, bool IsStandby, string WalLevel, string Database, string Role, string Encoding, TimeSpan WalSenderTimeout, long StartedAt)
{
    public static async Task<ServerFacts> ReadAsync(NpgsqlConnection connection, CancellationToken cancellationToken) =>
        (await connection.QueryAsync(
            """
            select pg_is_in_recovery(), current_setting('wal_level'), current_database()::text, current_user::text,
                   current_setting('server_encoding'), current_setting('wal_sender_timeout')::interval, pg_postmaster_start_time()
            """,
            [],
            row => new ServerFacts(
                connection.PostgreSqlVersion.Major, row.GetBoolean(0), row.GetString(1), row.GetString(2), row.GetString(3), row.GetString(4), row.GetTimeSpan(5),
                row.GetDateTime(6).Ticks),
            cancellationToken))[0];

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
