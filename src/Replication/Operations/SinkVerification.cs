using CdcService.Replication.ReadBack;
using CdcService.Replication.Verification;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>
/// Compares a sink with the source, and repairs it if asked to. The verdict claims no more than the comparison has shown.
/// </summary>
internal sealed class SinkVerification(PipelineOptions options, SinkRegistration sink, ISinkReader reader, ILogger logger)
{
    private readonly Verifier _verifier = new(options, sink, reader, logger);
    private readonly SinkRepair _repair = new(options, sink.Name, logger);

    /// <param name="repairs">Whether differences are repaired.</param>
    /// <param name="report">Gets each difference that was found, before any repair.</param>
    /// <param name="compared">Gets the tables' counts, before any repair.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    /// <returns>Whether the sink passed, and a sentence that says why.</returns>
    public async Task<(bool IsOk, string Verdict)> RunAsync(
        bool repairs,
        Action<DifferenceKind, Table, string[]> report,
        Action<List<ComparedTable>> compared,
        CancellationToken cancellationToken)
    {
        var found = await _verifier.RunAsync(report, cancellationToken);

        // Rows that are in flight were not compared, which is acceptable only if the sink is about to receive their changes.
        var keepsUp = found.InFlight == 0 || (found.Differences == 0 && await _repair.PassesAsync(found.End, cancellationToken));
        if (repairs && !keepsUp && found.Differences == 0)
        {
            // The sink is only behind. A repair without damages makes it catch up, so that those rows can be compared.
            await _repair.RunAsync([], found.End, cancellationToken);
            found = await _verifier.RunAsync(report, cancellationToken);
            keepsUp = true;
        }
        else if (keepsUp && found.Differences == 0 && found.Tables.Exists(table => table is { Matching: 0, InFlight: > 0 }))
        {
            // All rows of some table were in flight, so none of them was compared. The sink has received them by now.
            found = await _verifier.RunAsync(report, cancellationToken);
        }

        compared(found.Tables);
        if (!repairs || found.Damages.Count == 0)
            return VerdictOf(found, keepsUp, isRepaired: false);

        var end = found.End;
        found = await RepairRounds.RunAsync(
            found,
            repair: damages => _repair.RunAsync(damages, end, cancellationToken),
            compare: () => _verifier.RunAsync(report: (_, _, _) => { }, cancellationToken));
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
        {
            var verdict = $"The extra rows of {shared.Table} are not removed, "
                + "since they may be another pipeline's that shares the destination. If they are not: cdc backfill --truncate";
            return (false, verdict);
        }

        if (found.Tables.Count == 0)
            return (false, $"The sink {sink.Name} takes no table, so nothing was compared.");
        if (found.Tables.Exists(table => table.Skipped is not null))
            return (false, $"{clean}, but not every table could be compared.");
        if (found.InFlight == 0)
            return (true, isRepaired ? $"Repaired the sink {sink.Name}." : $"OK: the sink {sink.Name} matches the source.");
        if (!keepsUp)
        {
            var verdict = $"The sink {sink.Name} is behind, so {found.InFlight:N0} row(s) were not compared. "
                + "Start the service, or see cdc status, and verify again.";
            return (false, verdict);
        }

        return found.Matching == 0
            ? (false, $"All {found.InFlight:N0} row(s) were changing, so nothing was compared. Verify again when fewer are.")
            : (true, $"{clean} in {found.Matching:N0} row(s). {found.InFlight:N0} more were changing, and were not compared.");
    }

    private string WhyRepairFails()
    {
        if (sink.DeadLetter is not null)
            return "See its dead letters.";
        if (sink.Rules.Skips(Operation.Truncate, table: null))
            return "It skips truncates, which some repairs need.";
        return "Something else may be writing to its destination, or changing what it stores.";
    }
}
