using CdcService.Chaos;
using CdcService.Support;

var confirmsEarly = args.Contains("--confirm-early");
bool? stateInDatabase = null;
if (confirmsEarly)
    stateInDatabase = false;
else if (args.Contains("--state-in-database"))
    stateInDatabase = true;
var run = new ChaosRun(
    Seed: int.Parse(Option("--seed") ?? "1"),
    FaultCount: Math.Clamp(int.Parse(Option("--faults") ?? "48"), 0, 2000),
    confirmsEarly,
    stateInDatabase);
using var search = await OpenSearchServer.StartAsync();
var violations = await run.RunAsync(search, Console.WriteLine);
Console.WriteLine(violations.Count == 0
    ? "OK: every sink was equal to the source at each check, or cdc had said that it was not"
    : $"FAILED: {violations.Count} violations");
return violations.Count == 0 ? 0 : 1;

string? Option(string name) => args.SkipWhile(argument => argument != name).Skip(1).FirstOrDefault();
