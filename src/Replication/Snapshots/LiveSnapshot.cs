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
        _connection = connection;
        _dispatcher = dispatcher;
        Name = name;
        Window = window;
        dispatcher.SetWindow(window);
    }

    /// <summary>The exported snapshot's name, by which other connections read under it.</summary>
    public string Name { get; }

    public ChangeWindow Window { get; }

    /// <summary>Once the stream has reached this position, it has sent every change that the snapshot shows.</summary>
    public Lsn Mark { get; private set; }

    /// <summary>
    /// Takes a snapshot that shows every transaction that the stream has sent. While one of those is not yet visible to
    /// queries, it tries again and again, and lets the stream run in between.
    /// </summary>
    public static async Task<LiveSnapshot> TakeAsync(
        SourceDatabase database, Dispatcher dispatcher, RecentCommits sent, IEnumerable<Table> tables,
        CancellationToken cancellationToken)
    {
        var connection = await database.OpenAsync(cancellationToken);
        LiveSnapshot? snapshot = null;
        try
        {
            for (var pause = TimeSpan.Zero; snapshot is null; pause = TimeSpan.FromMilliseconds(500))
            {
                await Task.Delay(pause, cancellationToken);

                // The stream is paused, so that no change slips past between the snapshot and the window's start.
                using var paused = await dispatcher.Gate.PauseAsync(default, cancellationToken);
                if (await TryExportAsync(database, connection, sent, cancellationToken) is var (name, visibility))
                    snapshot = new LiveSnapshot(connection, dispatcher, name, new ChangeWindow(visibility, tables));
            }

            snapshot.Mark = await database.MarkAsync(cancellationToken);
            return snapshot;
        }
        catch
        {
            if (snapshot is not null)
                await snapshot.DisposeAsync();
            else
                await connection.DisposeAsync();
            throw;
        }
    }

    /// <summary>Ends the snapshot's transaction once the rows are read, so that the server can clean up old rows again.</summary>
    public async Task ReleaseAsync(CancellationToken cancellationToken) =>
        await _connection.ExecuteAsync("commit", cancellationToken);

    public ValueTask DisposeAsync()
    {
        _dispatcher.SetWindow(null);
        Window.Dispose();
        return _connection.DisposeAsync();
    }

    /// <summary>
    /// Exports a snapshot that sees every transaction that was sent, or returns null after a few quick tries. A commit is
    /// invisible while it waits for a synchronous standby, but a standby that works answers within those tries.
    /// </summary>
    private static async Task<(string Name, Visibility Visibility)?> TryExportAsync(
        SourceDatabase database, NpgsqlConnection connection, RecentCommits sent, CancellationToken cancellationToken)
    {
        for (var attempt = 0; attempt < 5; attempt++)
        {
            await Task.Delay(attempt * attempt * 3, cancellationToken);
            var (name, visibility) = await ExportAsync(database, connection, cancellationToken);
            var unseen = sent.OldestUnseenBy(visibility);
            database.Waits.Set(sent, unseen is { } xid ? $"Copying cannot go on. {Visibility.WaitFor(xid)}" : null);
            if (unseen is null)
                return (name, visibility);
            await connection.ExecuteAsync("rollback", cancellationToken);
        }

        return null;
    }

    /// <summary>Begins a transaction and exports its snapshot, which lasts for as long as the transaction stays open.</summary>
    private static async Task<(string Name, Visibility Visibility)> ExportAsync(
        SourceDatabase database, NpgsqlConnection connection, CancellationToken cancellationToken)
    {
        // A standby's snapshot lists no running transactions. How far it had replayed before and after stands in for them.
        var replayed = database.Server.IsStandby ? await database.MarkAsync(cancellationToken) : default(Lsn?);
        await connection.ExecuteAsync(SourceDatabase.BeginReadingSql, cancellationToken);
        var rows = await connection.QueryAsync(
            $"select pg_export_snapshot(), pg_current_snapshot()::text, {SourceDatabase.WalEndSql}",
            [],
            row =>
            {
                var name = row.GetString(0);
                var visibility = new Visibility(row.GetString(1))
                {
                    Replayed = replayed is { } before ? (before, row.GetLsn(2)) : null,
                };
                return (name, visibility);
            },
            cancellationToken);
        return rows[0];
    }
}
