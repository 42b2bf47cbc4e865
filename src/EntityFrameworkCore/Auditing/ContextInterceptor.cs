using System.Data.Common;
using Microsoft.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore.Diagnostics;
using Npgsql;

namespace CdcService.EntityFrameworkCore.Auditing;

/// <summary>
/// Appends <see cref="ContextSql.Emit"/> to each command that may write. The server runs a command's statements in one transaction,
/// so this needs no transaction of its own and no further round trip, and a retry sends the context again. It goes last because
/// SaveChanges finds row counts by their statements' indexes, and because only then is it known whether anything was written.
/// </summary>
internal sealed class ContextInterceptor(AuditContext audit) : DbCommandInterceptor
{
    public override InterceptionResult<int> NonQueryExecuting(DbCommand command, CommandEventData eventData, InterceptionResult<int> result)
    {
        var plan = result.HasResult ? default : Prepare(command, eventData);
        plan.Switch();
        return plan.Output is { } output ? Instead(output.Finish(output.Batch.ExecuteNonQuery())) : result;
    }

    public override async ValueTask<InterceptionResult<int>> NonQueryExecutingAsync(
        DbCommand command, CommandEventData eventData, InterceptionResult<int> result, CancellationToken cancellationToken = default)
    {
        var plan = result.HasResult ? default : Prepare(command, eventData);
        await plan.SwitchAsync(cancellationToken).ConfigureAwait(false);
        if (plan.Output is not { } output)
            return result;
        var rows = await output.Batch.ExecuteNonQueryAsync(cancellationToken).ConfigureAwait(false);
        return Instead(output.Finish(rows));
    }

    public override InterceptionResult<DbDataReader> ReaderExecuting(
        DbCommand command, CommandEventData eventData, InterceptionResult<DbDataReader> result)
    {
        var plan = result.HasResult ? default : Prepare(command, eventData);
        plan.Switch();
        return plan.Output is { } output ? Instead(ForCaller(output.Finish(output.Batch.ExecuteReader()), eventData)) : result;
    }

    public override async ValueTask<InterceptionResult<DbDataReader>> ReaderExecutingAsync(
        DbCommand command,
        CommandEventData eventData,
        InterceptionResult<DbDataReader> result,
        CancellationToken cancellationToken = default)
    {
        var plan = result.HasResult ? default : Prepare(command, eventData);
        await plan.SwitchAsync(cancellationToken).ConfigureAwait(false);
        if (plan.Output is not { } output)
            return result;
        var reader = await output.Batch.ExecuteReaderAsync(cancellationToken).ConfigureAwait(false);
        return Instead(ForCaller(output.Finish(reader), eventData));
    }

    public override DbDataReader ReaderExecuted(DbCommand command, CommandExecutedEventData eventData, DbDataReader result) =>
        ContextSql.IsIn(command) ? ForCaller(result, eventData) : result;

    public override ValueTask<DbDataReader> ReaderExecutedAsync(
        DbCommand command, CommandExecutedEventData eventData, DbDataReader result, CancellationToken cancellationToken = default) =>
        new(ReaderExecuted(command, eventData, result));

    /// <summary>
    /// Reads to the end, where the commit's outcome is. SaveChanges stops at the context's result set, and closing a reader hides
    /// a timeout, so a commit that timed out would pass for a success.
    /// </summary>
    public override InterceptionResult DataReaderClosing(DbCommand command, DataReaderClosingEventData eventData, InterceptionResult result)
    {
        if (IsUnfinishedSave(command, eventData.DataReader))
            FirstResultReader.SkipRest(eventData.DataReader);
        return result;
    }

    public override async ValueTask<InterceptionResult> DataReaderClosingAsync(
        DbCommand command, DataReaderClosingEventData eventData, InterceptionResult result)
    {
        if (IsUnfinishedSave(command, eventData.DataReader))
            await FirstResultReader.SkipRestAsync(eventData.DataReader, CancellationToken.None).ConfigureAwait(false);
        return result;
    }

    private static InterceptionResult<T> Instead<T>(T result) => InterceptionResult<T>.SuppressWithResult(result);

    private static bool IsUnfinishedSave(DbCommand command, DbDataReader reader) =>
        reader is NpgsqlDataReader { IsClosed: false } && ContextSql.IsIn(command);

    /// <summary>SaveChanges casts its reader to Npgsql's, so only a query's can be wrapped.</summary>
    private static DbDataReader ForCaller(DbDataReader reader, CommandEventData eventData) =>
        eventData.CommandSource == CommandSource.SaveChanges ? reader : new FirstResultReader(reader);

    private static string? WithContext(DbCommand command, CommandEventData eventData)
    {
        if (eventData.CommandSource == CommandSource.SaveChanges)
            return $"{command.CommandText.AsSpan().TrimEnd().TrimEnd(';')}\n;{ContextSql.Emit}";

        var server = (command.Connection as NpgsqlConnection)?.PostgresParameters;
        var backslashEscapes = server?.GetValueOrDefault("standard_conforming_strings") == "off";
        return SqlScript.WithContext(command.CommandText, eventData.ExecuteMethod == DbCommandMethod.ExecuteReader, backslashEscapes);
    }

    private Plan Prepare(DbCommand command, CommandEventData eventData)
    {
        // An application's own tests may run it on another provider.
        if (eventData.Context?.Database.IsNpgsql() != true || WithContext(command, eventData) is not { } sql)
            return default;

        var members = audit.Capture();
        var context = members.Count > 0 ? members.ToJsonString() : "";
        var isMixed = ContextHistory.Of(command, eventData.Context).IsMixedWith(context);
        var switching = isMixed ? SwitchTo(context, command) : null;
        if (context.Length == 0)
            return new Plan(switching, Output: null);
        if (OutputBatch.IsNeededBy(command))
            return new Plan(switching, new OutputBatch(command, context));

        command.CommandText = sql;
        command.Parameters.Add(ContextSql.ParameterFor(command, context));
        return new Plan(switching, Output: null);
    }

    private static DbCommand SwitchTo(string context, DbCommand next)
    {
        var command = next.Connection!.CreateCommand();
        command.Transaction = next.Transaction;
        command.CommandText = ContextSql.Switch;
        command.Parameters.Add(ContextSql.ParameterFor(command, context));
        return command;
    }

    /// <param name="Switching">What must run ahead of the command, if anything.</param>
    /// <param name="Output">What must run in place of the command, if anything.</param>
    private readonly record struct Plan(DbCommand? Switching, OutputBatch? Output)
    {
        public void Switch()
        {
            using var command = Switching;
            command?.ExecuteNonQuery();
        }

        public async ValueTask SwitchAsync(CancellationToken cancellationToken)
        {
            using var command = Switching;
            if (command is not null)
                await command.ExecuteNonQueryAsync(cancellationToken).ConfigureAwait(false);
        }
    }
}
