using CdcService.Replication.Primitives;
using Npgsql;
using Npgsql.Replication;
using Npgsql.Replication.Internal;
using Npgsql.Replication.PgOutput;
using NpgsqlTypes;

namespace CdcService.Replication.Connections;

/// <summary>A new slot: where its stream starts, and the name of a snapshot of exactly that moment.</summary>
internal sealed record CreatedSlot(Lsn Start, string SnapshotName);

/// <summary>
/// One replication connection and its commands. Npgsql does not escape the names and options that it puts into those
/// commands, so they are quoted here.
/// </summary>
internal sealed class ReplicationClient : IAsyncDisposable
{
    /// <summary>
    /// The options for a connection that uses slots. It writes values as text, so it needs the user's search path. It runs
    /// as the role that logs in, so that no other role needs the right to replicate.
    /// </summary>
    public const string SlotOptions = $"-c role=none -c search_path={SessionSettings.UserPath}";

    private readonly LogicalReplicationConnection _connection;
    private readonly ServerEncoding? _encoding;
    private ReplicationStream? _stream;

    private ReplicationClient(LogicalReplicationConnection connection, ServerEncoding? encoding)
    {
        _connection = connection;
        _encoding = encoding;
        Pid = connection.ProcessID;
    }

    /// <summary>The walsender's process id.</summary>
    public int Pid { get; }

    public static async Task<ReplicationClient> ConnectAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        NpgsqlInternals.Require();
        var settings = database.Connector.Dedicated(SlotOptions);
        settings["Server Compatibility Mode"] = "NoTypeLoading";
        settings.CancellationTimeout = 1000;

        // The watchdog relies on the server to end a walsender that no longer hears from its client, so a timeout must be set.
        var senderTimeout = database.Server.WalSenderTimeout;
        if (senderTimeout == TimeSpan.Zero)
        {
            senderTimeout = TimeSpan.FromMinutes(1);
            settings.Options += " -c wal_sender_timeout=1min";
        }

        var connection = new LogicalReplicationConnection(settings.ConnectionString)
        {
            // Status updates run on a timer, so they go on while a slow sink keeps the stream from being read.
            WalReceiverStatusInterval = TimeSpan.FromSeconds(Math.Min(5, senderTimeout.TotalSeconds / 5)),

            // Npgsql's timeout would break the connection to a walsender that is only busy.
            // ConnectionWatchdog can tell a busy walsender from a dead connection.
            WalReceiverTimeout = Timeout.InfiniteTimeSpan,
        };
        try
        {
            await connection.Open(cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            var remedy = database.Server.Remedies.Replication(database.Server.Login);
            throw new CdcException(CdcErrorKind.Failure, $"The role may not replicate. {remedy}", e);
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
        var history = "";
        if (system.Timeline > 1)
        {
            var row = await NpgsqlInternals.ReadSingleRowAsync(_connection, $"TIMELINE_HISTORY {system.Timeline}", cancellationToken);
            history = (string)row[1];
        }

        var walEnd = new Lsn((ulong)system.XLogPos);
        return new ServerIdentity(system.SystemId, system.Timeline, walEnd, ServerIdentity.ParseHistory(history));
    }

    /// <summary>
    /// Creates a slot, which waits for the open transactions to end. Its snapshot lasts until this connection's next command.
    /// </summary>
    public async Task<CreatedSlot> CreateSlotAsync(string name, bool temporary, bool failover, CancellationToken cancellationToken)
    {
        // Every server version exports a snapshot by default, so the command needs no option for that.
        var lifetime = temporary ? "TEMPORARY " : "";
        var options = failover ? " (FAILOVER)" : "";
        var command = $"CREATE_REPLICATION_SLOT {Sql.Identifier(name)} {lifetime}LOGICAL pgoutput{options}";
        var row = await NpgsqlInternals.ReadSingleRowAsync(_connection, command, cancellationToken);
        return new CreatedSlot(Lsn.Parse((string)row[1]), (string)row[2]);
    }

    /// <summary>Releases a new slot's snapshot, which holds VACUUM back. Any command on this connection does that.</summary>
    public Task EndSnapshotAsync(CancellationToken cancellationToken) => _connection.IdentifySystem(cancellationToken);

    /// <summary>Makes a temporary copy of a slot. Only this connection can stream the copy, which is dropped when it closes.</summary>
    public Task CopySlotAsync(string original, string copy, CancellationToken cancellationToken)
    {
        var command = "select slot_name::text from "
            + $"pg_catalog.pg_copy_logical_replication_slot({Sql.Literal(original)}, {Sql.Literal(copy)}, true)";
        return NpgsqlInternals.ReadSingleRowAsync(_connection, command, cancellationToken);
    }

    /// <summary>Takes a shared advisory lock for as long as this connection lasts.</summary>
    public Task LockSharedAsync(int first, int second, CancellationToken cancellationToken)
    {
        var command = FormattableString.Invariant($"select pg_catalog.pg_advisory_lock_shared({first}, {second})::text");
        return NpgsqlInternals.ReadSingleRowAsync(_connection, command, cancellationToken);
    }

    public Task DropSlotAsync(string name, CancellationToken cancellationToken) =>
        _connection.DropReplicationSlot(Sql.Identifier(name), wait: true, cancellationToken);

    /// <summary>
    /// Streams the transactions that commit at or after <paramref name="start"/>, or after the slot's position if that is later.
    /// </summary>
    public ReplicationStream Start(string slot, IEnumerable<string> publications, Lsn start, bool streaming)
    {
        var names = string.Join(',', publications.Select(Sql.Identifier));
        var options = new Dictionary<string, string?>
        {
            ["proto_version"] = _connection.PostgreSqlVersion.Major >= 15 ? "3" : "2",

            // Npgsql puts quotes around the value but does not escape it, so it gets the inside of a literal.
            ["publication_names"] = Sql.Literal(names)[1..^1],
            ["messages"] = "true",
            ["streaming"] = streaming ? "on" : "off",
        };
        _stream = new ReplicationStream(_connection, _encoding, StartReplication);
        return _stream;

        IAsyncEnumerable<XLogDataMessage> StartReplication(CancellationToken closing) => _connection.StartLogicalReplication(
            new PgOutputReplicationSlot(Sql.Identifier(slot)), closing, new NpgsqlLogSequenceNumber(start.Value), options);
    }

    public ValueTask DisposeAsync() => _stream?.DisposeAsync() ?? _connection.DisposeAsync();
}
