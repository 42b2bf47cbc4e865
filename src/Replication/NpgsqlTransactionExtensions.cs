using System.Text.Json.Nodes;
using Npgsql;

namespace CdcService.Replication;

/// <summary>Lets an application that writes through Npgsql say who acts.</summary>
public static class NpgsqlTransactionExtensions
{
    // A message would give a read-only transaction an id, and a standby refuses it.
    private const string EmitSql = """
        select pg_catalog.pg_logical_emit_message(true, 'cdc.context', $1)
        where pg_catalog.current_setting('transaction_read_only') = 'off' or pg_catalog.pg_current_xact_id_if_assigned() is not null
        """;

    /// <summary>
    /// Gives the transaction's changes a context, which their events and audit records carry. A second call applies to the changes
    /// after it. In a read-only transaction it does nothing.
    /// </summary>
    /// <param name="transaction">An open transaction. Rolling back to an earlier savepoint undoes the call.</param>
    /// <param name="context">Such as <c>new() { ["user"] = name }</c>. An empty object clears the context.</param>
    /// <param name="cancellationToken">Cancels the statement.</param>
    /// <exception cref="InvalidOperationException">The transaction has ended.</exception>
    public static async Task SetAuditContextAsync(
        this NpgsqlTransaction transaction, JsonObject context, CancellationToken cancellationToken = default)
    {
        await using var command = CommandFor(transaction, context);
        await command.ExecuteNonQueryAsync(cancellationToken).ConfigureAwait(false);
    }

    /// <summary>Does what <see cref="SetAuditContextAsync"/> does, and blocks until it is done.</summary>
    public static void SetAuditContext(this NpgsqlTransaction transaction, JsonObject context)
    {
        using var command = CommandFor(transaction, context);
        command.ExecuteNonQuery();
    }

    private static NpgsqlCommand CommandFor(NpgsqlTransaction transaction, JsonObject context)
    {
        // Npgsql would run the statement by itself, and the context would silently belong to no change. This getter throws instead.
        _ = transaction.IsolationLevel;
        var content = context.Count > 0 ? context.ToJsonString() : "";
        return new NpgsqlCommand(EmitSql, transaction.Connection, transaction) { Parameters = { new() { Value = content } } };
    }
}
