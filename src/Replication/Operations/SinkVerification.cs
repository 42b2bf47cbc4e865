using CdcService.Replication.ReadBack;
using CdcService.Replication.Verification;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>Compares a sink with the source, repairs it if asked to, and says exactly as much as was shown.</summary>
internal sealed class SinkVerification(PipelineOptions options, SinkRegistration sink, ISinkReader reader, ILogger logger)
{
    private readonly Verifier _verifier = new(options, sink, reader, logger);
    private readonly SinkRepair _repair = new(options, sink.Name, logger);

    /// <param name="repairs">Whether differences are repaired.</param>
    /// <param name="report">Gets each difference that was found, before any repair.</param>
    /// <param name="compared">Gets the tables' counts, before any repair.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    /// <returns>Whether the sink passed, and a sentence that says why.</returns>
    public async Task<(bool IsOk, string Verdict)> RunAsync(bool repairs, Action<DifferenceKind, Table, string[]> report, Action<List<ComparedTable>> compared, CancellationToken cancellationToken)
    {
        var found = await _verifier.RunAsync(report, cancellationToken);
        var keepsUp = found.InFlight == 0 || (found.Differences == 0 && await _repair.PassesAsync(found.End, cancellationToken));
        if (repairs && !keepsUp && found.Differences == 0)
        {
            await _repair.RunAsync([], found.End, cancellationToken);
            (found, keepsUp) = (await _verifier.RunAsync(report, cancellationToken), true);
        }
        else if (keepsUp && found.Differences == 0 && found.Tables.Exists(table => table is { Matching: 0, InFlight: > 0 }))
        {
            // The sink has the rows by now that were all in flight.
            found = await _verifier.RunAsync(report, cancellationToken);
        }

        compared(found.Tables);
        if (!repairs || found.Damages.Count == 0)
            return VerdictOf(found, keepsUp, isRepaired: false);
        var end = found.End;
        found = await RepairRounds.RunAsync(found, damages => _repair.RunAsync(damages, end, cancellationToken), () => _verifier.RunAsync((_, _, _) => { }, cancellationToken));
        return VerdictOf(found, keepsUp: true, isRepaired: true);
    }

    private (bool IsOk, string Verdict) VerdictOf(SinkComparison found, bool keepsUp, bool isRepaired)
    {
        var clean = isRepaired ? "The differences are repaired" : "No difference was found";
        if (found.Damages.Count > 0 && isRepaired)
            return (false, $"The sink {sink.Name} still differs from the source after the repair. {WhyRepairFails()}");
        if (found.Damages.Count > 0)
            return (false, $"The sink {sink.Name} differs from the source. To repair it: cdc verify --sink {sink.Name} --repair");
        if (found.Tables.Find(table => table.KeepsExtraRows) is { } shared)
            return (false, $"The extra rows of {shared.Table} are not removed, since they may be another pipeline's that shares the destination. If they are not: cdc backfill --truncate");
        if (found.Tables.Count == 0)
            return (false, $"The sink {sink.Name} takes no table, so nothing was compared.");
        if (found.Tables.Exists(table => table.Skipped is not null))
            return (false, $"{clean}, but not every table could be compared.");
        if (found.InFlight == 0)
            return (true, isRepaired ? $"Repaired the sink {sink.Name}." : $"OK: the sink {sink.Name} matches the source.");
        if (!keepsUp)
            return (false, $"The sink {sink.Name} is behind, so {found.InFlight:N0} row(s) were not compared. Start the service, or see cdc status, and verify again.");
        return found.Matching == 0
            ? (false, $"All {found.InFlight:N0} row(s) were changing, so nothing was compared. Verify again when fewer are.")
            : (true, $"{clean} in {found.Matching:N0} row(s). {found.InFlight:N0} more were changing, and were not compared.");
    }

    private string WhyRepairFails() =>
        sink.DeadLetter is not null ? "See its dead letters."
        : sink.Rules.Skips(Operation.Truncate, table: null) ? "It skips truncates, which some repairs need."
        : "Something else may be writing to its destination, or changing what it stores.";
}
