using System.Text.Json.Nodes;
using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>Compares what one sink got, in the order that it got it, with the bank's tables.</summary>
internal static class Checker
{
    public static async Task<List<string>> ViolationsAsync(TestDatabase database, IReadOnlyList<string> events)
    {
        var violations = new List<string>();
        var versions = new Dictionary<int, (int Latest, int Highest)>();
        var inserted = new HashSet<long>();
        var byId = new Dictionary<string, int>();
        foreach (var line in events)
        {
            var change = JsonNode.Parse(line)!;
            var (id, operation, after) = ((string)change["id"]!, (string)change["op"]!, change["after"]!);
            var isRepeat = !byId.TryAdd(id, line.GetHashCode());
            if (byId[id] != line.GetHashCode())
                violations.Add($"the event {id} came again with other content");
            if ((string?)after["note"] == "never")
                violations.Add($"the event {id} was never committed");
            if ((string?)change["table"] == "transfers")
            {
                if (operation == "insert")
                    inserted.Add((long)after["id"]!);
                continue;
            }

            // A new update is the next version and a new read the current one. A repeat may go back, and then skips nothing.
            var (account, version) = ((int)after["id"]!, (int)after["version"]!);
            var (latest, highest) = versions.GetValueOrDefault(account);
            if (isRepeat ? version > latest + 1 : version != highest + (operation == "update" ? 1 : 0))
                violations.Add($"account {account} went from version {latest} to {version} at the {operation} {id}: a change is missing or out of order");
            versions[account] = (version, Math.Max(version, highest));
        }

        // A backfill would hide a lost insert from the fold.
        violations.AddRange((await database.ColumnAsync<long>("select id from transfers")).Except(inserted).Select(id => $"the insert of transfer {id} is missing"));
        var fold = Fold.Of(events);
        violations.AddRange(new[] { await fold.DifferenceAsync(database, "accounts"), await fold.DifferenceAsync(database, "transfers") }.OfType<string>());
        return violations;
    }
}
