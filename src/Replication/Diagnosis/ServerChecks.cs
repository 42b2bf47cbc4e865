using CdcService.Replication.Connections;
using CdcService.Replication.Gaps;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Ownership;
using CdcService.Replication.Running;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication.Diagnosis;

/// <summary>The doctor's checks of the server, the role and the slot.</summary>
internal sealed class ServerChecks(
    PipelineOptions options, SourceDatabase database, PipelineState saved, CancellationToken cancellationToken)
{
    private readonly SourceOptions _source = options.Source;
    private ServerIdentity? _identity;

    private ServerInfo Server => database.Server;

    public async Task<IEnumerable<Finding>> SettingsAsync()
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        var rows = await connection.QueryAsync(
            """
            select (select count(*) from pg_replication_slots where slot_name <> $1), current_setting('max_replication_slots')::int8,
                   (select count(*) from pg_stat_replication
                    where pid not in (select active_pid from pg_replication_slots where slot_name = $1 and active)),
                   current_setting('max_wal_senders')::int8, pg_backend_pid()
            """,
            [_source.Slot],
            row => (row.GetInt64(0), row.GetInt64(1), row.GetInt64(2), row.GetInt64(3), row.GetInt32(4)),
            cancellationToken);
        var (slots, mostSlots, senders, mostSenders, pid) = rows[0];

        // A pooler makes up the process id that it gives a client, so that id differs from the one of the server's process.
        var isDirect = connection.ProcessID == pid;
        var directness = isDirect ? "The connection is direct." : "The connection is not direct.";
        return
        [
            CheckVersion(),
            Finding.Of("pooler", isDirect, directness, ErrorPolicy.Pooler(database.Address)),
            Finding.Of("wal_level", Server.WalLevel == "logical", $"wal_level is {Server.WalLevel}.", Server.Remedies.WalLevel),
            CheckRoom("slots", "max_replication_slots", slots, mostSlots),
            CheckRoom("senders", "max_wal_senders", senders, mostSenders),
            CheckConnectionLimits(),
        ];
    }

    public async Task<IEnumerable<Finding>> ReplicationAsync()
    {
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        _identity = await client.IdentifyAsync(cancellationToken);
        return [new("replication", Verdict.Ok, "The role may replicate, and pg_hba.conf lets it.")];
    }

    public async Task<IEnumerable<Finding>> SynchronousAsync()
    {
        var standbys = await SynchronousStandbys.ReadAsync(database, cancellationToken);
        if (standbys.WouldIncludeCdc)
            return [new("synchronous", Verdict.Failure, await standbys.ExplainAsync(database, cancellationToken))];
        if (standbys.AreAskedFor)
            return [new("synchronous", Verdict.Warning, SynchronousStandbys.Warning)];
        return [new("synchronous", Verdict.Ok, "No commit waits for cdc.")];
    }

    /// <summary>
    /// Checks that a standby sends feedback to its primary through a physical slot. Without that, a vacuum on the primary can
    /// invalidate the standby's logical slot.
    /// </summary>
    public async Task<IEnumerable<Finding>> FeedbackAsync()
    {
        if (!Server.IsStandby)
            return [];
        var rows = await database.QueryAsync(
            "select current_setting('hot_standby_feedback')::bool, current_setting('primary_slot_name')",
            [],
            row => (row.GetBoolean(0), row.GetString(1)),
            cancellationToken);
        var (isOn, slot) = rows[0];

        const string Harm = "so a vacuum on the primary can invalidate the slot.";
        if (!isOn)
        {
            var fix = Server.Remedies.Setting("hot_standby_feedback", "on", needsRestart: false);
            return [new("feedback", Verdict.Warning, $"hot_standby_feedback is off, {Harm} {fix}")];
        }

        if (slot.Length == 0)
        {
            var warning = $"The standby has no primary_slot_name, {Harm} Give it a physical slot on the primary.";
            return [new("feedback", Verdict.Warning, warning)];
        }

        return [new("feedback", Verdict.Ok, "The primary keeps the catalog rows that the slot needs.")];
    }

    public async Task<IEnumerable<Finding>> OwnerAsync()
    {
        var owner = new SlotOwner(options, saved, database, new WarningLog(NullLogger.Instance));
        await owner.CheckAsync(cancellationToken);
        var found = owner.Found is null ? "No other pipeline has claimed the slot's name." : "The slot's name is this pipeline's.";
        return [new("owner", Verdict.Ok, found)];
    }

    public async Task<IEnumerable<Finding>> SlotAsync()
    {
        var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        slot?.RequireUsableFrom(Server.Database);
        if (_identity is not null)
            await StoredContinuity.RequireAsync(saved, _source, database, _identity, cancellationToken);
        if (slot is not null)
            Continuity.CheckSlot(_source.Slot, slot, needed: null);

        var idleTimeouts = await database.QueryAsync(
            "select coalesce(current_setting('idle_replication_slot_timeout', true), '0')", [], row => row.GetString(0), cancellationToken);
        var wal = await WalUse.MeasureAsync(database, _source.Slot, cancellationToken);
        return [CheckRetainedWal(slot, wal), CheckWalLimit(wal), CheckIdleTimeout(idleTimeouts[0])];
    }

    private Finding CheckVersion()
    {
        var oldestSupported = Server.IsStandby ? 16 : 14;
        var onService = Server.Remedies.Name is { } service ? $" on {service}" : "";
        var asStandby = Server.IsStandby ? ", a standby" : "";
        return Finding.Of(
            "version",
            Server.Version >= oldestSupported,
            $"PostgreSQL {Server.Version}{onService}{asStandby}.",
            "It takes 14 or later, and 16 or later on a standby. Upgrade, or connect to the primary.");
    }

    /// <summary>Checks that a limit on slots or walsenders leaves two for cdc. One is a warning, and none is a failure.</summary>
    private Finding CheckRoom(string check, string setting, long used, long most)
    {
        var free = most - used;
        var raiseLimit = Server.Remedies.Setting(setting, $"{used + 10}", needsRestart: true);
        return Finding.Of(
            check,
            free >= 2,
            $"Others use {used} of the {most} that {setting} allows.",
            $"cdc needs one, and another for cdc verify or a sink that catches up. {raiseLimit}",
            free > 0 ? Verdict.Warning : Verdict.Failure);
    }

    private Finding CheckConnectionLimits()
    {
        if (ConnectionBudget.ProblemOf(options, Server) is { } problem)
            return new("connections", Verdict.Failure, problem);
        var most = ConnectionBudget.MostOf(options);
        return new("connections", Verdict.Ok, $"No limit keeps the role from the {most} connections that it may use.");
    }

    private Finding CheckRetainedWal(SlotInfo? slot, WalUse wal)
    {
        var risk = wal.Risk(_source.RetainedWalWarningBytes);
        var activity = slot?.ActivePid is null ? "idle" : "in use";
        var found = slot is null
            ? $"The first run creates the slot \"{_source.Slot}\"."
            : $"The slot \"{_source.Slot}\" is {activity}, and holds {wal.Retained >> 20} MB of WAL.";
        var fix = $"{risk}. Run cdc run, or see which sink is behind with cdc status.";
        return Finding.Of("slot", risk is null, found, fix, Verdict.Warning);
    }

    private Finding CheckWalLimit(WalUse wal)
    {
        var isLimited = wal.Limit >= 0;
        var found = isLimited
            ? $"A slot may hold {wal.Limit >> 20} MB of WAL."
            : "Nothing limits the WAL that a slot holds, so a stopped cdc can fill the server's disk.";
        return Finding.Of("wal_limit", isLimited, found, Server.Remedies.WalLimit, Verdict.Warning);
    }

    private Finding CheckIdleTimeout(string idleTimeout)
    {
        if (Server.Remedies.IdleSlots is { } dropping)
            return new("slot_timeout", Verdict.Warning, dropping);
        var keepsIdleSlots = idleTimeout == "0";
        var found = keepsIdleSlots
            ? "The server keeps a slot that is idle."
            : $"The server invalidates a slot that is idle for {idleTimeout}, as cdc's is during the snapshot and while cdc is stopped.";
        var fix = Server.Remedies.Setting("idle_replication_slot_timeout", "0", needsRestart: false);
        return Finding.Of("slot_timeout", keepsIdleSlots, found, fix, Verdict.Warning);
    }
}
