using CdcService.Replication.Primitives;
using Npgsql;
using Npgsql.Replication;
using Npgsql.Replication.Internal;
using Npgsql.Replication.PgOutput;
using NpgsqlTypes;

namespace CdcService.Replication.Connections;

/// <summary>A new slot: where its stream starts, and the name of a snapshot of exactly that moment.</summary>
internal sealed record CreatedSlot(Lsn Start, string SnapshotName);

/// <summary>One replication connection and its commands. Npgsql puts names and options into them unescaped, so they are quoted here.</summary>
internal sealed class ReplicationClient : IAsyncDisposable
{
    /// <summary>For a connection that uses slots, and so writes values as text. Only the role that logs in need have the right to replicate.</summary>
    public const string SlotOptions = $"-c role=none -c search_path={SessionSettings.UserPath}";

    private readonly LogicalReplicationConnection _connection;
    private readonly ServerEncoding? _encoding;
    private ReplicationStream? _stream;

    private ReplicationClient(LogicalReplicationConnection connection, ServerEncoding? encoding) => (_connection, _encoding, Pid) = (connection, encoding, connection.ProcessID);

    /// <summary>The walsender's process id.</summary>
    public int Pid { get; }

    public static async Task<ReplicationClient> ConnectAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        NpgsqlInternals.Require();
        var settings = database.Connector.Dedicated(SlotOptions);
        settings["Server Compatibility Mode"] = "NoTypeLoading";
        settings.CancellationTimeout = 1000;


        // The watchdog counts on the server to end a walsender that no longer hears from its client.
        var senderTimeout = database.Server.WalSenderTimeout;
        if (senderTimeout == TimeSpan.Zero)
        {
            senderTimeout = TimeSpan.FromMinutes(1);
            settings.Options += " -c wal_sender_timeout=1min";
        }

        var connection = new LogicalReplicationConnection(settings.ConnectionString)
        {
            // These updates run on a timer, so they go on while a slow sink keeps the stream from being read.
            WalReceiverStatusInterval = TimeSpan.FromSeconds(Math.Min(5, senderTimeout.TotalSeconds / 5)),

            // Npgsql's timeout would break the connection to a walsender that is only busy. ConnectionWatchdog tells the two apart.
            WalReceiverTimeout = Timeout.InfiniteTimeSpan,
        };
        try
        {
            await connection.Open(cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            throw new CdcException(CdcErrorKind.Failure, $"The role may not replicate. {database.Server.Remedies.Replication(database.Server.Login)}", e);
        }
        catch (Exception e) when (database.Connector.NoteAddress(e))
        {
            throw;
        }

        return new ReplicationClient(connection, database.Connector.RawEncoding);
    }

    public async Task<ServerIdentity> IdentifyAsync(CancellationToken cancellationToken)
    {
        var system = await _connection.IdentifySystem(cancellationToken);
        var history = system.Timeline > 1 ? (string)(await NpgsqlInternals.ReadSingleRowAsync(_connection, $"TIMELINE_HISTORY {system.Timeline}", cancellationToken))[1] : "";
        return new ServerIdentity(system.SystemId, system.Timeline, new Lsn((ulong)system.XLogPos), ServerIdentity.ParseHistory(history));
    }

    /// <summary>Waits for the transactions that are open. The snapshot lasts until this connection's next command.</summary>
    public async Task<CreatedSlot> CreateSlotAsync(string name, bool temporary, bool failover, CancellationToken cancellationToken)
    {
        // Without options, every version exports a snapshot.
        var command = $"CREATE_REPLICATION_SLOT {Sql.Identifier(name)} {(temporary ? "TEMPORARY " : "")}LOGICAL pgoutput{(failover ? " (FAILOVER)" : "")}";
        var row = await NpgsqlInternals.ReadSingleRowAsync(_connection, command, cancellationToken);
        return new CreatedSlot(Lsn.Parse((string)row[1]), (string)row[2]);
    }

    /// <summary>Ends a new slot's snapshot, which holds VACUUM back. Any command does that.</summary>
    public Task EndSnapshotAsync(CancellationToken cancellationToken) => _connection.IdentifySystem(cancellationToken);

    /// <summary>The copy is temporary, so only this connection can stream it, and it ends with it.</summary>
    public Task CopySlotAsync(string original, string copy, CancellationToken cancellationToken) => NpgsqlInternals.ReadSingleRowAsync(
        _connection, $"select slot_name::text from pg_catalog.pg_copy_logical_replication_slot({Sql.Literal(original)}, {Sql.Literal(copy)}, true)", cancellationToken);

    /// <summary>Takes a shared advisory lock for as long as this connection lasts.</summary>
    public Task LockSharedAsync(int first, int second, CancellationToken cancellationToken) =>
        NpgsqlInternals.ReadSingleRowAsync(_connection, FormattableString.Invariant($"select pg_catalog.pg_advisory_lock_shared({first}, {second})::text"), cancellationToken);

    public Task DropSlotAsync(string name, CancellationToken cancellationToken) =>
        _connection.DropReplicationSlot(Sql.Identifier(name), wait: true, cancellationToken);

    /// <summary>Streams the transactions that commit at or after <paramref name="start"/>, or after the slot's position if that is later.</summary>
    public ReplicationStream Start(string slot, IEnumerable<string> publications, Lsn start, bool streaming)
    {
        var options = new Dictionary<string, string?>
        {
            ["proto_version"] = _connection.PostgreSqlVersion.Major >= 15 ? "3" : "2",
            ["publication_names"] = Sql.Literal(string.Join(',', publications.Select(Sql.Identifier)))[1..^1],
            ["messages"] = "true",
            ["streaming"] = streaming ? "on" : "off",
        };
        return _stream = new ReplicationStream(_connection, _encoding, closing => _connection.StartLogicalReplication(
            new PgOutputReplicationSlot(Sql.Identifier(slot)), closing, new NpgsqlLogSequenceNumber(start.Value), options));
    }

    public ValueTask DisposeAsync() => _stream?.DisposeAsync() ?? _connection.DisposeAsync();
}
