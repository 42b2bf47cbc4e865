using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>The seed fixes the load and the order of faults. Where each fault lands also depends on timing.</summary>
internal sealed record ChaosRun(int Seed, int FaultCount, bool ConfirmsEarly = false, bool StateInDatabase = false)
{
    /// <summary>Returns the violations.</summary>
    public async Task<List<string>> RunAsync(Action<string> say)
    {
        await using var stage = await Stage.CreateAsync(StateInDatabase);
        var bank = new Bank(stage.Database);
        await bank.CreateAsync();
        await stage.Cdc.CatchUpAsync();
        say($"PostgreSQL {stage.Database.Server.Version}, seed {Seed}, state in a {(StateInDatabase ? "table" : "directory")}, Kafka stand-in");

        using var stop = new CancellationTokenSource();
        var load = Task.WhenAll(Enumerable.Range(1, 2).Select(teller => bank.RunAsync(teller, (Seed * 10) + teller, stop.Token)));
        try
        {
            var injected = await InjectAsync(stage, bank, say);
            say(string.Join(", ", injected.CountBy(name => name).OrderBy(fault => fault.Key).Select(fault => $"{fault.Value} × {fault.Key}")));
            await stage.EndServiceAsync(PosixSignalNumber.Kill);
        }
        catch
        {
            say(string.Join('\n', stage.Log.Split('\n').TakeLast(40)));
            throw;
        }
        finally
        {
            await stop.CancelAsync();
            await load;
        }

        await stage.Cdc.CatchUpAsync();
        say($"{bank.Commits:N0} transactions, committed or rolled back; a sink was detached {stage.Log.Split("is detached").Length - 1} times, and a backlog read in bulk {stage.Log.Split("in bulk").Length - 1} times");
        var violations = new List<string>();
        foreach (var (sink, events) in new[] { ("file", stage.Cdc.Lines()), ("kafka", (await stage.Topic.ReadToEndAsync()).ConvertAll(record => record.Value!)) })
        {
            var found = await Checker.ViolationsAsync(stage.Database, events);
            say($"{sink}: {events.Count:N0} events, {events.Count - events.Distinct().Count():N0} of them repeats, {found.Count} violations");
            violations.AddRange(found.Select(violation => $"{sink}: {violation}"));
        }

        return violations;
    }

    private async Task<List<string>> InjectAsync(Stage stage, Bank bank, Action<string> say)
    {
        var random = new Random(Seed);
        var faults = new Faults(stage, bank, random);

        // Each kind comes once in every so many faults, so that a short run has them all.
        var order = Enumerable.Range(0, FaultCount).SelectMany(_ => faults.All.OrderBy(_ => random.Next()).ToList()).Take(FaultCount).ToList();
        stage.StartService();
        foreach (var (index, (name, inject)) in order.Index())
        {
            await stage.ProgressAsync(random.Next(1, 60_000));
            say($"  {index + 1}: {name}");
            await inject();
        }

        await stage.ProgressAsync(1);
        if (ConfirmsEarly)
            await faults.ConfirmEarlyAsync();
        return order.ConvertAll(fault => fault.Name);
    }
}
