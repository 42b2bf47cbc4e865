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

    public static string Pooler(string host) =>
        "A connection pooler, such as PgBouncer, seems to be in the way, and replication cannot pass through one. "
        + Remedies.DirectConnection(host);

    public static bool IsTransient(Exception error) => error switch
    {
        SourceUnavailableException or SocketException or TimeoutException => true,

        // Missing WAL is gone for good. Another file can come back, such as an extension's library during its upgrade.
        PostgresException { SqlState: PostgresErrorCodes.UndefinedFile } missing => !IsMissingWal(missing),

        // A pooler that refuses a connection's start-up options will refuse them every time.
        PostgresException { SqlState: PostgresErrorCodes.ProtocolViolation } refusal when Mentions(refusal, "startup") => false,

        // Class 08 is connection trouble, 40 a deadlock or recovery conflict, and 57 a shutdown or cancellation.
        // The codes of class 53 are a lack of resources, and the last two are a slot or a lock that is in use.
        PostgresException { SqlState: var state } => state[..2] is "08" or "40" or "57"
            || state is "53000" or "53100" or "53200" or "53300"
            || state is PostgresErrorCodes.ObjectInUse or PostgresErrorCodes.LockNotAvailable,
        NpgsqlException { IsTransient: true } => true,
        _ => false,
    };

    public static bool IsLockConflict(Exception error) =>
        error is PostgresException { SqlState: PostgresErrorCodes.LockNotAvailable or PostgresErrorCodes.DeadlockDetected };

    /// <summary>Whether this is an error that a catalog query gets when a table is dropped while the query runs.</summary>
    public static bool IsRaceWithDdl(Exception error) => error is PostgresException
    {
        SqlState: PostgresErrorCodes.InternalError or PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.InvalidSchemaName,
    };

    /// <summary>
    /// Whether this notice says that the server left a change out of the stream. From PostgreSQL 18 on, it does that and
    /// only warns if the publication did not exist when the change was made.
    /// </summary>
    public static bool IsSkippedPublication(PostgresNotice notice) =>
        notice is { SqlState: PostgresErrorCodes.ObjectNotInPrerequisiteState, Routine: "LoadPublications" };

    public static GapException PublicationGap(Exception? error = null) => new(
        "The slot holds changes from a time when the publication did not exist, or had another name, and they cannot be decoded.",
        innerException: error);

    /// <summary>
    /// Whether the error may mean that the server has dropped or invalidated the slot. The same codes have other causes too.
    /// </summary>
    public static bool MayBeOfSlot(Exception error) =>
        error is PostgresException { SqlState: PostgresErrorCodes.ObjectNotInPrerequisiteState or PostgresErrorCodes.UndefinedObject };

    /// <summary>Describes an error. For a failure to connect it adds the address, which Npgsql's messages mostly leave out.</summary>
    public static string Describe(Exception error)
    {
        var address = AddressOf(error);
        var cause = CauseOf(error);
        if (address is null || cause.Contains(address, StringComparison.Ordinal))
            return cause;
        return $"{cause.TrimEnd('.')}, at {address}";
    }

    private static string? AddressOf(Exception error) => error.Data[ConnectionFactory.AddressKey] as string;

    private static string CauseOf(Exception error) => error switch
    {
        PostgresException server => server.MessageText,
        NpgsqlException { InnerException: { } cause } => $"{error.Message} ({cause.GetBaseException().Message})",
        _ => error.Message,
    };

    /// <summary>
    /// Turns an error of the source into one that names the cause and the fix. A <see cref="CdcException"/> is returned
    /// as it is. Any other exception is a bug, and gives null.
    /// </summary>
    public static CdcException? Explain(Exception error)
    {
        if (error is PgOutputException)
            return new CdcException(CdcErrorKind.Failure, error.Message, error);
        if (error is not (NpgsqlException or SourceUnavailableException or SocketException or TimeoutException))
            return error as CdcException;

        if (IsMissingPublication(error))
            return PublicationGap(error);
        if (error is PostgresException missing && IsMissingWal(missing))
            return new GapException($"The server no longer has WAL that the slot needs: {missing.MessageText}.", innerException: error);
        var (kind, remedy) = error is PostgresException refusal ? RemedyForServerError(refusal) : RemedyForClientError(error);
        return new CdcException(kind, $"PostgreSQL: {Describe(error).TrimEnd('.')}. {remedy}", error);
    }

    private static (CdcErrorKind Kind, string Remedy) RemedyForServerError(PostgresException error) => error.SqlState switch
    {
        PostgresErrorCodes.InvalidPassword =>
            (CdcErrorKind.Configuration, "Check the user and the password in the connection."),
        PostgresErrorCodes.InvalidAuthorizationSpecification => (
            CdcErrorKind.Configuration,
            "Check the user in the connection, and that pg_hba.conf lets it in, with a line such as: "
            + "hostssl <database> <user> <address>/32 scram-sha-256. "
            + "Logical replication needs no line for the database \"replication\". "
            + "On RDS, Cloud SQL and Azure, check sslmode and the allowed networks instead. "
            + "If it says \"no encryption\", a first try with TLS may have failed, and sslmode=require shows why."),
        PostgresErrorCodes.InvalidCatalogName =>
            (CdcErrorKind.Configuration, "Check the database name in the connection."),
        PostgresErrorCodes.InsufficientPrivilege when error.Routine is "InitPostgres" or "CheckSlotPermissions" or "check_permissions" =>
            (CdcErrorKind.Failure, "Give the role that logs in the right to replicate; cdc doctor says how."),
        PostgresErrorCodes.InsufficientPrivilege =>
            (CdcErrorKind.Failure, "Grant the right; docs/operations/postgres.md lists what the role needs."),
        PostgresErrorCodes.ConfigurationLimitExceeded when error.Routine is "ReplicationSlotCreate" =>
            (CdcErrorKind.Failure, "Drop a slot that is no longer used, or raise max_replication_slots and restart the server."),
        PostgresErrorCodes.TooManyConnections => (
            CdcErrorKind.Failure,
            "Close some connections, or raise max_wal_senders, max_connections, or the CONNECTION LIMIT of the role or the database."),
        PostgresErrorCodes.UndefinedObject when Mentions(error, "idle_session_timeout") =>
            (CdcErrorKind.Failure, "The server is older than PostgreSQL 14. Upgrade it."),
        PostgresErrorCodes.CharacterNotInRepertoire or PostgresErrorCodes.UntranslatableCharacter => (
            CdcErrorKind.Configuration,
            "A name or a condition in the configuration has a character that the database's encoding lacks. Correct it."),
        PostgresErrorCodes.FeatureNotSupported when Mentions(error, "MULE_INTERNAL") => (
            CdcErrorKind.Failure,
            "The server cannot convert that encoding to UTF-8, so cdc cannot read this database. Move it to another encoding."),
        PostgresErrorCodes.ProtocolViolation or PostgresErrorCodes.FeatureNotSupported when Mentions(error, "startup") =>
            (CdcErrorKind.Configuration, Pooler(AddressOf(error) ?? "")),
        _ => (CdcErrorKind.Failure, "See the server's log for more."),
    };

    private static (CdcErrorKind Kind, string Remedy) RemedyForClientError(Exception error) => error switch
    {
        { InnerException: AuthenticationException } =>
            (CdcErrorKind.Failure, "Check sslmode, the host name and the certificates in the connection."),
        NpgsqlException when error.Message.StartsWith("No password has been provided", StringComparison.Ordinal) =>
            (CdcErrorKind.Configuration, "Put the password in the connection, in PGPASSWORD or in ~/.pgpass."),
        _ when AddressOf(error)?.Contains(".supabase.co:", StringComparison.Ordinal) == true => (
            CdcErrorKind.Failure,
            "Supabase's direct connection needs IPv6, or its IPv4 add-on. Check that, and the connection's settings."),
        _ => (CdcErrorKind.Failure, "Check the connection's settings, and that the server is running."),
    };

    private static bool Mentions(PostgresException error, string text) => error.MessageText.Contains(text, StringComparison.Ordinal);

    private static bool IsMissingPublication(Exception error) => error is PostgresException
    {
        SqlState: PostgresErrorCodes.UndefinedObject,
        Routine: "GetPublicationByName" or "get_publication_oid",
    };

    private static bool IsMissingWal(PostgresException error) =>
        error is { SqlState: PostgresErrorCodes.UndefinedFile, Routine: "WalSndSegmentOpen" or "wal_segment_open" or "CheckXLogRemoved" };
}
