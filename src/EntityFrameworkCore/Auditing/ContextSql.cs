using System.Data.Common;

namespace CdcService.EntityFrameworkCore.Auditing;

/// <summary>
/// The statements that give a transaction its context. They return no row, and count as no affected row. They do nothing in a
/// transaction that has no id, so they never turn a read into a write, and a standby takes them.
/// </summary>
internal static class ContextSql
{
    public const string Parameter = "cdc_audit_context";

    /// <summary>
    /// Emits the context unless it is the transaction's latest one. A local setting remembers that, because a savepoint rolls the
    /// setting back together with the message. Its prefix tells an empty context from none.
    /// </summary>
    public const string Emit = $"""
        select where case
        when {HasWritten} and {Latest} <> '=' || @{Parameter}
        then pg_catalog.set_config('cdc.context', '=' || @{Parameter}, true)
        || pg_catalog.pg_logical_emit_message(true, 'cdc.context', @{Parameter})::text is null end
        """;

    /// <summary>
    /// Goes ahead of a change that has another context than earlier ones. A transaction's first message also applies to the changes
    /// before it, so those that have no context get an empty message first.
    /// </summary>
    public const string Switch = $"""
        select where case
        when {HasWritten} and {Latest} = ''
        then pg_catalog.pg_logical_emit_message(true, 'cdc.context', ''::text) is null end;
        {Emit}
        """;

    private const string HasWritten = "pg_catalog.pg_current_xact_id_if_assigned() is not null";
    private const string Latest = "coalesce(pg_catalog.current_setting('cdc.context', true), '')";

    /// <summary>Makes the parameter of these statements.</summary>
    public static DbParameter ParameterFor(DbCommand command, string context)
    {
        var parameter = command.CreateParameter();
        parameter.ParameterName = Parameter;
        parameter.Value = context;
        return parameter;
    }

    public static bool IsIn(DbCommand command) => command.Parameters is [.., { ParameterName: Parameter }];
}
