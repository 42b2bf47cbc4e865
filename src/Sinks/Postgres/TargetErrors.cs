using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>Decides what an error of the target means, and says it without any row's values.</summary>
internal static class TargetErrors
{
    /// <summary>
    /// Whether some row is to blame: for a value (class 22), a constraint (23), a size (54000), or a trigger's refusal, which can
    /// have any code. So this holds for every error that is not known to pass or to be of the set-up.
    /// </summary>
    public static bool IsOfRow(PostgresException error) =>
        error.SqlState == PostgresErrorCodes.ProgramLimitExceeded || !(MayPass(error) || IsOfSetup(error));

    /// <summary>Whether the target's definitions or rights are to blame, so that retrying cannot help.</summary>
    public static bool IsOfSetup(PostgresException error) =>
        !MayPass(error) && error.SqlState[..2] is "42" or "3F" or "0A" or "2B" or "54" or "55";

    public static SinkException OfSetup(PostgresException error, string doing)
    {
        var remedy = error.SqlState == PostgresErrorCodes.InsufficientPrivilege
            ? "Grant the right, and restart cdc. cdc doctor says what the role lacks."
            : "Make that possible in the target, or do it there yourself, and restart cdc.";
        return new SinkException($"The target refuses to {doing}: {CauseOf(error)}. {remedy}");
    }

    /// <param name="error">An error for which <see cref="IsOfRow"/> holds.</param>
    /// <param name="change">The change to blame. Null if a deferred constraint failed, which shows only at the commit.</param>
    public static SinkException OfRow(PostgresException error, Change? change)
    {
        var what = change is { } known ? $"the {known.Operation.ToString().ToLowerInvariant()} of a row of {known.Table}" : "a transaction";
        var remedy = error.SqlState switch
        {
            PostgresErrorCodes.ForeignKeyViolation =>
                "Let the role set session_replication_role, or drop the foreign key in the target.",
            PostgresErrorCodes.UniqueViolation or PostgresErrorCodes.ExclusionViolation =>
                "The target has a stale row, or a constraint that the source lacks. Delete the other row there, or drop the constraint.",
            _ when error.Routine == "record_in" => "Give the composite type in the target the fields that the value has.",
            _ => "Alter the table in the target so that it takes the row.",
        };
        return new SinkException($"The target refuses {what}: {CauseOf(error)}. {remedy}") { Position = change?.Position };
    }

    /// <summary>
    /// Whether the connection or the server is to blame, or a conflict with another session. What the sink's own statement misses
    /// was dropped just now, and is created again. That does not hold for a trigger's statement, whose error has a context.
    /// </summary>
    private static bool MayPass(PostgresException error) => error.SqlState switch
    {
        PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.UndefinedColumn or PostgresErrorCodes.InvalidSchemaName =>
            error.Where is null,
        PostgresErrorCodes.LockNotAvailable or PostgresErrorCodes.ObjectInUse => true,
        _ => error.SqlState[..2] is "08" or "25" or "28" or "3D" or "40" or "53" or "57" or "58" or "XX",
    };

    /// <summary>The server's message, unless it may quote a value.</summary>
    private static string CauseOf(PostgresException error) => error.SqlState[..2] switch
    {
        "22" when error.Routine is not ("recordMultipleDependencies" or "parse_extension_control_file") =>
            $"a value does not fit its column's type (SQLSTATE {error.SqlState} in {error.Routine}; the target's log has the value)",
        _ when error.Routine == "exec_stmt_raise" || !(error.SqlState[..2] is "22" or "23" || IsOfSetup(error)) =>
            $"a trigger raised SQLSTATE {error.SqlState} (the target's log has its message)",
        _ => error.MessageText.TrimEnd('.'),
    };
}
