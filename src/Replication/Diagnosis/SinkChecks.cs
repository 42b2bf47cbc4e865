using CdcService.Replication.State;

namespace CdcService.Replication.Diagnosis;

/// <summary>The doctor's checks of one sink.</summary>
internal sealed class SinkChecks(SinkRegistration sink, CancellationToken cancellationToken)
{
    private static readonly TimeSpan ReachTimeout = TimeSpan.FromSeconds(10);
    private static readonly TimeSpan ExamineTimeout = TimeSpan.FromSeconds(60);

    private readonly string _check = $"sink {sink.Name}";
    private Task<IEnumerable<Finding>>? _reached;

    /// <summary>Starts to reach the destination, which needs nothing from the source.</summary>
    public void Start() => _reached = Task.Run(() => Finding.TryAsync(_check, ReachAsync), cancellationToken);

    /// <summary>Has the sink examine its destination, if that could be reached.</summary>
    public async Task<IEnumerable<Finding>> FinishAsync(IEnumerable<Table> captured, PipelineState saved, string slot)
    {
        var reached = await _reached!;
        if (sink.Examine is not { } examine || reached.Any(finding => finding.Verdict == Verdict.Failure))
            return reached;
        return await Finding.TryAsync(_check, ExamineAsync);

        async Task<IEnumerable<Finding>> ExamineAsync()
        {
            var tables = captured
                .Where(sink.Takes)
                .Select(table => sink.Rules.For(table)?.Table ?? table);
            var history = saved.LastSaved?.Source.HistoryOf(saved.Identity.Id ?? "", slot);
            var checkup = new SinkCheckup([.. tables], history);
            await WithinAsync(ExamineTimeout, token => examine(checkup, token));

            var proofs = checkup.Failures.Count == 0 ? checkup.Proofs : [];
            IEnumerable<Finding> findings =
            [
                .. proofs.Select(message => new Finding(_check, Verdict.Ok, message)),
                .. checkup.Failures.Select(message => new Finding(_check, Verdict.Failure, message)),
                .. checkup.Warnings.Select(message => new Finding(_check, Verdict.Warning, message)),
            ];
            return findings.Any() ? findings : reached;
        }
    }

    private async Task<IEnumerable<Finding>> ReachAsync()
    {
        if (sink.Check is null)
            return [new(_check, Verdict.Ok, "It has nothing to check.")];
        await WithinAsync(ReachTimeout, sink.Check);
        return [new(_check, Verdict.Ok, "It can be reached.")];
    }

    private async Task WithinAsync(TimeSpan timeout, Func<CancellationToken, Task> check)
    {
        using var patience = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        patience.CancelAfter(timeout);
        try
        {
            await check(patience.Token).WaitAsync(patience.Token);
        }
        catch (Exception e) when (e is not CdcException)
        {
            var cause = e is OperationCanceledException ? "It does not answer" : e.Message.TrimEnd('.');
            throw new IOException($"{cause}. Check the sink's settings, and that its destination is up.", e);
        }
    }
}
