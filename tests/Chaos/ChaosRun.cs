using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>The seed fixes the load and the order of faults. Where each fault lands also depends on timing.</summary>
/// <param name="Seed">The random seed for the load and the faults.</param>
/// <param name="FaultCount">How many faults there are in all.</param>
/// <param name="ConfirmsEarly">Whether the run ends with a silent loss, which the checks must find.</param>
/// <param name="StateInDatabase">Whether the state is in a table or in a directory. With null, the stages alternate.</param>
internal sealed record ChaosRun(int Seed, int FaultCount, bool ConfirmsEarly = false, bool? StateInDatabase = null)
{
    // Checks and resyncs read whole logs, so the run starts over with a new bank after this many faults.
    private const int FaultsPerStage = 48;

    /// <summary>Whether the run also has the sinks that need an <see cref="IDestination"/>.</summary>
    public bool HasDestinations { get; init; } = true;

    /// <summary>Returns the violations.</summary>
    public async Task<List<string>> RunAsync(OpenSearchServer? search, Action<string> say)
    {
        var violations = new List<string>();
        var injected = new List<string>();
        for (var number = 0; number == 0 || injected.Count < FaultCount; number++)
        {
            await using var stage = await Stage.CreateAsync(StateInDatabase ?? (Seed + number) % 2 == 1, search, HasDestinations);
            var seed = (Seed * 1000) + number;
            say($"PostgreSQL {stage.Database.Server.Version}, seed {seed}, state in a {(stage.StateInDatabase ? "table" : "directory")},"
                + $" Kafka stand-in, {(search is null ? "no " : "")}OpenSearch"
                + string.Concat(stage.Destinations.Select(destination => $", {destination.Name}")));
            var count = Math.Min(FaultsPerStage, FaultCount - injected.Count);
            violations.AddRange(await RunStageAsync(stage, seed, count, injected, say));
        }

        var tally = injected
            .CountBy(name => name)
            .OrderBy(fault => fault.Key, StringComparer.Ordinal)
            .Select(fault => $"{fault.Value} × {fault.Key}");
        say(string.Join(", ", tally));
        return violations;
    }

    private async Task<List<string>> RunStageAsync(Stage stage, int seed, int count, List<string> injected, Action<string> say)
    {
        var bank = new Bank(stage.Database);
        var inspector = new Inspector(stage, bank);
        await bank.CreateAsync();
        await stage.Cdc.CatchUpAsync();
        using var stop = new CancellationTokenSource();
        var tellers = Enumerable.Range(1, Bank.Tellers).Select(teller => bank.RunAsync(teller, (seed * 10) + teller, stop.Token));
        var load = Task.WhenAll(tellers);
        try
        {
            await InjectAsync(stage, bank, inspector, new Random(seed), count, name =>
            {
                injected.Add(name);
                say($"  {injected.Count}: {name}");
            });
        }
        catch
        {
            say(LastLines(stage.Log));
            throw;
        }
        finally
        {
            await stop.CancelAsync();
            await load;
        }

        if (inspector.Violations.Count > 0)
            say($"{LastLines(stage.Log)}\n{string.Join('\n', inspector.Violations.Take(10))}");
        say($"{bank.Commits:N0} transactions; {inspector.Summary};"
            + $" {inspector.Checks} checks, {inspector.Resyncs} resyncs, {inspector.Repairs} repairs;"
            + $" {Count("It is refilled")} refills, {Count("is detached")} detached, {Count("in bulk")} in bulk;"
            + $" {inspector.Violations.Count} violations");
        return inspector.Violations;

        int Count(string text) => stage.Log.Split(text).Length - 1;

        static string LastLines(string log) => string.Join('\n', log.Split('\n').TakeLast(60));
    }

    private async Task InjectAsync(Stage stage, Bank bank, Inspector inspector, Random random, int count, Action<string> injecting)
    {
        var outages = new Faults(stage, bank, random);
        Fault[] all = [.. outages.All, .. new ContinuityFaults(stage, inspector, random).All];

        // The faults come in shuffled rounds that each contain every kind, so that even a short run has them all.
        var order = Enumerable.Range(0, count)
            .SelectMany(_ => all.OrderBy(_ => random.Next()).ToList())
            .Take(count)
            .ToList();
        string? pending = null;
        stage.StartService();
        foreach (var fault in order.TakeWhile(_ => inspector.Violations.Count == 0))
        {
            if (fault.Heals && pending is not null)
                await inspector.CheckAsync(pending, mayHaveGap: false);
            await stage.ProgressAsync(random.Next(1, 30_000));
            injecting(fault.Name);
            await fault.Inject();
            pending = fault.Heals ? null : fault.Name;
            if (fault.Heals)
                await inspector.CheckAsync(fault.Name, fault.MayLoseChanges);
        }

        await stage.ProgressAsync(1);
        if (ConfirmsEarly)
        {
            // This check also fills the cache that cdc must invalidate.
            await inspector.CheckAsync(pending ?? "the start", mayHaveGap: false);
            await outages.ConfirmEarlyAsync();
        }

        await inspector.CheckAsync(pending ?? "the last check", mayHaveGap: false);
    }
}
