using System.Net.Sockets;
using System.Security.Authentication;
using CdcService.Replication.Errors;
using CdcService.Replication.PgOutput;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>Decides whether an error of the source is cured by connecting again, and if not, what the operator should do.</summary>
internal static class ErrorPolicy
{
    public const string StartOver = "To go on with a new slot, run cdc resync, or cdc reset for a new snapshot.";

    public static string Pooler(string host) => $"A connection pooler, such as PgBouncer, seems to be in the way, and replication cannot pass through one. {Remedies.DirectConnection(host)}";

    public static bool IsTransient(Exception error) => error switch
    {
        SourceUnavailableException or SocketException or TimeoutException => true,


        // A file other than the WAL, such as an extension's library during its upgrade, can come back.
        PostgresException { SqlState: PostgresErrorCodes.UndefinedFile } missing => !IsMissingWal(missing),

        // A pooler refuses the options of a connection's start-up each time.
        PostgresException { SqlState: PostgresErrorCodes.ProtocolViolation } refusal when refusal.MessageText.Contains("startup", StringComparison.Ordinal) => false,

        // Connection trouble; a deadlock or recovery conflict; lack of resources; shutdown and cancellation; a slot or lock in use.
        PostgresException { SqlState: var state } => state[..2] is "08" or "40" or "57"
            || state is "53000" or "53100" or "53200" or "53300" or PostgresErrorCodes.ObjectInUse or PostgresErrorCodes.LockNotAvailable,
        NpgsqlException { IsTransient: true } => true,
        _ => false,
    };

    public static bool IsLockConflict(Exception error) => error is PostgresException { SqlState: PostgresErrorCodes.LockNotAvailable or PostgresErrorCodes.DeadlockDetected };

    /// <summary>A query of the catalog can meet a table that was dropped while it ran.</summary>
    public static bool IsRaceWithDdl(Exception error) =>
        error is PostgresException { SqlState: PostgresErrorCodes.InternalError or PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.InvalidSchemaName };

    /// <summary>From 18 on, the server only warns of a publication that was missing at a change, and leaves the change out.</summary>
    public static bool IsSkippedPublication(PostgresNotice notice) => notice is { SqlState: PostgresErrorCodes.ObjectNotInPrerequisiteState, Routine: "LoadPublications" };

    public static GapException PublicationGap(Exception? error = null) =>
        new("The slot holds changes from a time when the publication did not exist, or had another name, and they cannot be decoded.", innerException: error);

    /// <summary>The errors with which the server refuses a slot that it has dropped or invalidated, among others.</summary>
    public static bool MayBeOfSlot(Exception error) => error is PostgresException { SqlState: PostgresErrorCodes.ObjectNotInPrerequisiteState or PostgresErrorCodes.UndefinedObject };

    /// <summary>An error of connecting names the address, which Npgsql's messages mostly leave out.</summary>
    public static string Describe(Exception error) =>
        AddressOf(error) is { } address && !CauseOf(error).Contains(address, StringComparison.Ordinal) ? $"{CauseOf(error).TrimEnd('.')}, at {address}" : CauseOf(error);

    private static string? AddressOf(Exception error) => error.Data[ConnectionFactory.AddressKey] as string;

    private static string CauseOf(Exception error) => error switch
    {
        PostgresException server => server.MessageText,
        NpgsqlException { InnerException: { } cause } => $"{error.Message} ({cause.GetBaseException().Message})",
        _ => error.Message,
    };

    /// <summary>Null for an exception that is none of the source's, which is a bug.</summary>
    public static CdcException? Explain(Exception error)
    {
        if (error is PgOutputException)
            return new CdcException(CdcErrorKind.Failure, error.Message, error);
        if (error is not (NpgsqlException or SourceUnavailableException or SocketException or TimeoutException))
            return error as CdcException;

        if (error is PostgresException { SqlState: PostgresErrorCodes.UndefinedObject, Routine: "GetPublicationByName" or "get_publication_oid" })
            return PublicationGap(error);
        if (error is PostgresException missing && IsMissingWal(missing))
            return new GapException($"The server no longer has WAL that the slot needs: {missing.MessageText}.", innerException: error);
        var (kind, remedy) = error switch
        {
            PostgresException { SqlState: PostgresErrorCodes.InvalidPassword } =>
                (CdcErrorKind.Configuration, "Check the user and the password in the connection."),
            PostgresException { SqlState: PostgresErrorCodes.InvalidAuthorizationSpecification } =>
                (CdcErrorKind.Configuration, "Check the user in the connection, and that pg_hba.conf lets it in, with a line such as: hostssl <database> <user> <address>/32 scram-sha-256. "
                    + "Logical replication needs no line for the database \"replication\". On RDS, Cloud SQL and Azure, check sslmode and the allowed networks instead. "
                    + "If it says \"no encryption\", a first try with TLS may have failed, and sslmode=require shows why."),
            PostgresException { SqlState: PostgresErrorCodes.InvalidCatalogName } =>
                (CdcErrorKind.Configuration, "Check the database name in the connection."),
            PostgresException { SqlState: PostgresErrorCodes.InsufficientPrivilege, Routine: "InitPostgres" or "CheckSlotPermissions" or "check_permissions" } =>
                (CdcErrorKind.Failure, "Give the role that logs in the right to replicate; cdc doctor says how."),
            PostgresException { SqlState: PostgresErrorCodes.InsufficientPrivilege } =>
                (CdcErrorKind.Failure, "Grant the right; docs/postgres.md lists what the role needs."),
            PostgresException { SqlState: PostgresErrorCodes.ConfigurationLimitExceeded, Routine: "ReplicationSlotCreate" } =>
                (CdcErrorKind.Failure, "Drop a slot that is no longer used, or raise max_replication_slots and restart the server."),
            PostgresException { SqlState: PostgresErrorCodes.TooManyConnections } =>
                (CdcErrorKind.Failure, "Close some connections, or raise max_wal_senders, max_connections, or the CONNECTION LIMIT of the role or the database."),
            PostgresException { SqlState: PostgresErrorCodes.UndefinedObject } old when old.MessageText.Contains("idle_session_timeout", StringComparison.Ordinal) =>
                (CdcErrorKind.Failure, "The server is older than PostgreSQL 14. Upgrade it."),
            PostgresException { SqlState: PostgresErrorCodes.CharacterNotInRepertoire or PostgresErrorCodes.UntranslatableCharacter } =>
                (CdcErrorKind.Configuration, "A name or a condition in the configuration has a character that the database's encoding lacks. Correct it."),
            PostgresException { SqlState: PostgresErrorCodes.FeatureNotSupported } mule when mule.MessageText.Contains("MULE_INTERNAL", StringComparison.Ordinal) =>
                (CdcErrorKind.Failure, "The server cannot convert that encoding to UTF-8, so cdc cannot read this database. Move it to another encoding."),
            PostgresException { SqlState: PostgresErrorCodes.ProtocolViolation or PostgresErrorCodes.FeatureNotSupported } pooler when pooler.MessageText.Contains("startup", StringComparison.Ordinal) =>
                (CdcErrorKind.Configuration, Pooler(AddressOf(error) ?? "")),
            PostgresException => (CdcErrorKind.Failure, "See the server's log for more."),
            { InnerException: AuthenticationException } =>
                (CdcErrorKind.Failure, "Check sslmode, the host name and the certificates in the connection."),
            NpgsqlException when error.Message.StartsWith("No password has been provided", StringComparison.Ordinal) =>
                (CdcErrorKind.Configuration, "Put the password in the connection, in PGPASSWORD or in ~/.pgpass."),
            _ when AddressOf(error)?.Contains(".supabase.co:", StringComparison.Ordinal) == true =>
                (CdcErrorKind.Failure, "Supabase's direct connection needs IPv6, or its IPv4 add-on. Check that, and the connection's settings."),
            _ => (CdcErrorKind.Failure, "Check the connection's settings, and that the server is running."),
        };
        return new CdcException(kind, $"PostgreSQL: {Describe(error).TrimEnd('.')}. {remedy}", error);
    }

    private static bool IsMissingWal(PostgresException error) =>
        error is { SqlState: PostgresErrorCodes.UndefinedFile, Routine: "WalSndSegmentOpen" or "wal_segment_open" or "CheckXLogRemoved" };
}
