using CdcService.Replication.Connections;
using CdcService.Replication.Gaps;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Ownership;
using CdcService.Replication.Running;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication.Diagnosis;

/// <summary>The doctor's checks of the server, the role and the slot.</summary>
internal sealed class ServerChecks(PipelineOptions options, SourceDatabase database, PipelineState saved, CancellationToken cancellationToken)
{
    private readonly SourceOptions _source = options.Source;
    private ServerIdentity? _identity;

    private ServerInfo Server => database.Server;

    public async Task<IEnumerable<Finding>> SettingsAsync()
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        var (slots, mostSlots, senders, mostSenders, pid) = (await connection.QueryAsync(
            """
            select (select count(*) from pg_replication_slots where slot_name <> $1), current_setting('max_replication_slots')::int8,
                   (select count(*) from pg_stat_replication where pid not in (select active_pid from pg_replication_slots where slot_name = $1 and active)),
                   current_setting('max_wal_senders')::int8, pg_backend_pid()
            """,
            [_source.Slot], row => (row.GetInt64(0), row.GetInt64(1), row.GetInt64(2), row.GetInt64(3), row.GetInt32(4)), cancellationToken))[0];
        return
        [
            Finding.Of("version", Server.Version >= (Server.IsStandby ? 16 : 14), $"PostgreSQL {Server.Version}{(Server.Remedies.Name is { } service ? $" on {service}" : "")}{(Server.IsStandby ? ", a standby" : "")}.", "It takes 14 or later, and 16 or later on a standby. Upgrade, or connect to the primary."),

            // A pooler gives its clients process ids of its own making.
            Finding.Of("pooler", connection.ProcessID == pid, connection.ProcessID == pid ? "The connection is direct." : "The connection is not direct.", ErrorPolicy.Pooler(database.Address)),
            Finding.Of("wal_level", Server.WalLevel == "logical", $"wal_level is {Server.WalLevel}.", Server.Remedies.WalLevel),
            Room("slots", "max_replication_slots", slots, mostSlots),
            Room("senders", "max_wal_senders", senders, mostSenders),
            ConnectionBudget.ProblemOf(options, Server) is { } problem
                ? new("connections", Verdict.Failure, problem)
                : new("connections", Verdict.Ok, $"No limit keeps the role from the {ConnectionBudget.MostOf(options)} connections that it may use."),
        ];

        Finding Room(string check, string setting, long used, long most) => Finding.Of(
            check, most - used >= 2, $"Others use {used} of the {most} that {setting} allows.",
            $"cdc needs one, and another for cdc verify or a sink that catches up. {Server.Remedies.Setting(setting, $"{used + 10}", needsRestart: true)}", most > used ? Verdict.Warning : Verdict.Failure);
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
        return
        [
            standbys.WouldIncludeCdc ? new("synchronous", Verdict.Failure, await standbys.ExplainAsync(database, cancellationToken))
            : standbys.AreAskedFor ? new("synchronous", Verdict.Warning, SynchronousStandbys.Warning)
            : new("synchronous", Verdict.Ok, "No commit waits for cdc."),
        ];
    }

    /// <summary>Without feedback through a physical slot, the primary's vacuum can invalidate a standby's logical slot.</summary>
    public async Task<IEnumerable<Finding>> FeedbackAsync()
    {
        if (!Server.IsStandby)
            return [];
        var (isOn, slot) = (await database.QueryAsync(
            "select current_setting('hot_standby_feedback')::bool, current_setting('primary_slot_name')", [], row => (row.GetBoolean(0), row.GetString(1)), cancellationToken))[0];
        const string Harm = "so a vacuum on the primary can invalidate the slot.";
        return
        [
            !isOn ? new("feedback", Verdict.Warning, $"hot_standby_feedback is off, {Harm} {Server.Remedies.Setting("hot_standby_feedback", "on", needsRestart: false)}")
            : slot.Length == 0 ? new("feedback", Verdict.Warning, $"The standby has no primary_slot_name, {Harm} Give it a physical slot on the primary.")
            : new("feedback", Verdict.Ok, "The primary keeps the catalog rows that the slot needs."),
        ];
    }

    public async Task<IEnumerable<Finding>> OwnerAsync()
    {
        var owner = new SlotOwner(options, saved, database, new WarningLog(NullLogger.Instance));
        await owner.CheckAsync(cancellationToken);
        return [new("owner", Verdict.Ok, owner.Found is null ? "No other pipeline has claimed the slot's name." : "The slot's name is this pipeline's.")];
    }

    public async Task<IEnumerable<Finding>> SlotAsync()
    {
        var slot = await SlotInfo.FindAsync(database, _source.Slot, cancellationToken);
        slot?.RequireUsableFrom(Server.Database);
        if (_identity is not null)
            await StoredContinuity.RequireAsync(saved, _source, database, _identity, cancellationToken);
        if (slot is not null)
            Continuity.CheckSlot(_source.Slot, slot, needed: null);
        var idleTimeout = (await database.QueryAsync("select coalesce(current_setting('idle_replication_slot_timeout', true), '0')", [], row => row.GetString(0), cancellationToken))[0];
        var wal = await WalUse.MeasureAsync(database, _source.Slot, cancellationToken);
        var risk = wal.Risk(_source.RetainedWalWarningBytes);
        return
        [
            Finding.Of(
                "slot", risk is null, slot is null ? $"The first run creates the slot \"{_source.Slot}\"." : $"The slot \"{_source.Slot}\" is {(slot.ActivePid is null ? "idle" : "in use")}, and holds {wal.Retained >> 20} MB of WAL.",
                $"{risk}. Run cdc run, or see which sink is behind with cdc status.", Verdict.Warning),
            Finding.Of(
                "wal_limit", wal.Limit >= 0, wal.Limit >= 0 ? $"A slot may hold {wal.Limit >> 20} MB of WAL." : "Nothing limits the WAL that a slot holds, so a stopped cdc can fill the server's disk.",
                Server.Remedies.WalLimit, Verdict.Warning),
            Server.Remedies.IdleSlots is { } dropping ? new("slot_timeout", Verdict.Warning, dropping) : Finding.Of(
                "slot_timeout", idleTimeout == "0",
                idleTimeout == "0" ? "The server keeps a slot that is idle." : $"The server invalidates a slot that is idle for {idleTimeout}, as cdc's is during the snapshot and while cdc is stopped.",
                Server.Remedies.Setting("idle_replication_slot_timeout", "0", needsRestart: false), Verdict.Warning),
        ];
    }
}
