using CdcService.Chaos;

var run = new ChaosRun(
    Seed: int.Parse(Option("--seed") ?? "1"),
    FaultCount: Math.Clamp(int.Parse(Option("--faults") ?? "22"), 0, 2000),
    ConfirmsEarly: args.Contains("--confirm-early"),
    StateInDatabase: args.Contains("--state-in-database"));
var violations = await run.RunAsync(Console.WriteLine);
violations.Take(20).ToList().ForEach(Console.WriteLine);
Console.WriteLine(violations.Count == 0 ? "OK: nothing missing, nothing uncommitted, and order per key held" : $"FAILED: {violations.Count} violations");
return violations.Count == 0 ? 0 : 1;

string? Option(string name) => args.SkipWhile(argument => argument != name).Skip(1).FirstOrDefault();
