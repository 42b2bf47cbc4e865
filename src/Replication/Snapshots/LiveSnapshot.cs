using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using Npgsql;

namespace CdcService.Replication.Snapshots;

/// <summary>A snapshot that is taken beside the running stream, with the window of changes that it does not show.</summary>
internal sealed class LiveSnapshot : IAsyncDisposable
{
    private readonly NpgsqlConnection _connection;
    private readonly Dispatcher _dispatcher;

    private LiveSnapshot(NpgsqlConnection connection, Dispatcher dispatcher, string name, ChangeWindow window)
    {
        (_connection, _dispatcher, Name, Window) = (connection, dispatcher, name, window);
        dispatcher.SetWindow(window);
    }

    public string Name { get; }

    public ChangeWindow Window { get; }

    /// <summary>Once the stream is here, it has sent every change that the snapshot shows.</summary>
    public Lsn Mark { get; private set; }

    /// <summary>Waits, with the stream running, for as long as a transaction that it has sent is not visible to queries.</summary>
    public static async Task<LiveSnapshot> TakeAsync(SourceDatabase database, Dispatcher dispatcher, RecentCommits sent, IEnumerable<Table> tables, CancellationToken cancellationToken)
    {
        var connection = await database.OpenAsync(cancellationToken);
        LiveSnapshot? snapshot = null;
        try
        {
            for (var pause = TimeSpan.Zero; snapshot is null; pause = TimeSpan.FromMilliseconds(500))
            {
                await Task.Delay(pause, cancellationToken);

                // Between the snapshot and the window's start, no change may slip past.
                using var paused = await dispatcher.Gate.PauseAsync(default, cancellationToken);
                if (await TryExportAsync(database, connection, sent, cancellationToken) is var (name, visibility))
                    snapshot = new LiveSnapshot(connection, dispatcher, name, new ChangeWindow(visibility, tables));
            }

            snapshot.Mark = await database.MarkAsync(cancellationToken);
            return snapshot;
        }
        catch
        {
            await (snapshot?.DisposeAsync() ?? connection.DisposeAsync());
            throw;
        }
    }

    /// <summary>Lets the server clean up again, once the rows are read.</summary>
    public async Task ReleaseAsync(CancellationToken cancellationToken) => await _connection.ExecuteAsync("commit", cancellationToken);

    public ValueTask DisposeAsync()
    {
        _dispatcher.SetWindow(null);
        Window.Dispose();
        return _connection.DisposeAsync();
    }

    /// <summary>A synchronous standby that works answers within the few tries.</summary>
    private static async Task<(string Name, Visibility Visibility)?> TryExportAsync(SourceDatabase database, NpgsqlConnection connection, RecentCommits sent, CancellationToken cancellationToken)
    {
        for (var attempt = 0; attempt < 5; attempt++)
        {
            await Task.Delay(attempt * attempt * 3, cancellationToken);
            var replayed = database.Server.IsStandby ? await database.MarkAsync(cancellationToken) : default(Lsn?);
            await connection.ExecuteAsync(SourceDatabase.BeginReadingSql, cancellationToken);
            var (name, visibility) = (await connection.QueryAsync(
                $"select pg_export_snapshot(), pg_current_snapshot()::text, {SourceDatabase.WalEndSql}",
                [],
                row => (row.GetString(0), new Visibility(row.GetString(1)) { Replayed = replayed is { } before ? (before, row.GetLsn(2)) : null }),
                cancellationToken))[0];
            var unseen = sent.OldestUnseenBy(visibility);
            database.Waits.Set(sent, unseen is { } xid ? $"Copying cannot go on. {Visibility.WaitFor(xid)}" : null);
            if (unseen is null)
                return (name, visibility);
            await connection.ExecuteAsync("rollback", cancellationToken);
        }

        return null;
    }
}
