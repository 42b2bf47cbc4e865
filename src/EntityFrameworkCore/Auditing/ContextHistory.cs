using System.Collections.Concurrent;
using System.Data.Common;
using System.Runtime.CompilerServices;
using System.Transactions;
using Microsoft.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore.Infrastructure;
using Microsoft.EntityFrameworkCore.Storage;

namespace CdcService.EntityFrameworkCore.Auditing;

/// <summary>
/// Notices that one transaction has commands of different contexts. Only such a transaction needs <see cref="ContextSql.Switch"/>,
/// which takes a round trip of its own. A false alarm costs that round trip and does no harm.
/// </summary>
internal sealed class ContextHistory
{
    // These are static because several DbContexts can share a transaction. An ambient one also outlasts its connections.
    private static readonly ConditionalWeakTable<DbConnection, ContextHistory> OfConnections = [];
    private static readonly ConcurrentDictionary<Transaction, ContextHistory> OfAmbient = new();

    private string? _first;
    private bool _isMixed;

    public static ContextHistory Of(DbCommand command, DbContext context)
    {
        var enlistments = context.GetService<IDbContextTransactionManager>() as ITransactionEnlistmentManager;
        var ambient = command.Transaction is null ? enlistments?.EnlistedTransaction ?? enlistments?.CurrentAmbientTransaction : null;
        if (ambient is null)
            return OfConnections.GetOrCreateValue(command.Connection!);
        if (OfAmbient.TryGetValue(ambient, out var known))
            return known;

        var history = OfAmbient.GetOrAdd(ambient, new ContextHistory());
        ambient.TransactionCompleted += (_, _) => OfAmbient.TryRemove(ambient, out _);
        return history;
    }

    public static void Forget(DbConnection connection) => OfConnections.Remove(connection);

    /// <summary>
    /// Notes a command's context, and returns whether the transaction has had more than one. That stays so, since a rollback to a
    /// savepoint can bring back any earlier one.
    /// </summary>
    public bool IsMixedWith(string context)
    {
        _first ??= context;
        _isMixed |= context != _first;
        return _isMixed;
    }
}
