using System.Data.Common;
using Microsoft.EntityFrameworkCore.Diagnostics;

namespace CdcService.EntityFrameworkCore.Auditing;

/// <summary>Clears a connection's <see cref="ContextHistory"/> whenever a new transaction is sure to begin.</summary>
internal sealed class HistoryInterceptor : IDbConnectionInterceptor, IDbTransactionInterceptor
{
    public void ConnectionOpened(DbConnection connection, ConnectionEndEventData eventData) => ContextHistory.Forget(connection);

    public Task ConnectionOpenedAsync(DbConnection connection, ConnectionEndEventData eventData, CancellationToken cancellationToken)
    {
        ContextHistory.Forget(connection);
        return Task.CompletedTask;
    }

    public DbTransaction TransactionStarted(DbConnection connection, TransactionEndEventData eventData, DbTransaction result)
    {
        ContextHistory.Forget(connection);
        return result;
    }

    public ValueTask<DbTransaction> TransactionStartedAsync(
        DbConnection connection, TransactionEndEventData eventData, DbTransaction result, CancellationToken cancellationToken) =>
        new(TransactionStarted(connection, eventData, result));
}
