using System.Text.Json.Nodes;
using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>Follows the events of one log in the order of their arrival, and compares the result with the bank's tables.</summary>
/// <param name="isRuled">Whether it is the audit log, which has only the accounts that its rules pass.</param>
internal sealed class Checker(bool isRuled)
{
    private readonly Dictionary<int, (int Latest, int Highest)> _versions = [];
    private readonly Dictionary<string, int> _byId = [];
    private readonly HashSet<long> _transfers = [];
    private Fold _fold = new();

    /// <summary>Whether a repeat is a violation.</summary>
    public bool IsOnce { get; init; }

    /// <summary>Whether the log is sent every row again after it records a gap, and no deletes of the rows that were lost.</summary>
    public bool StartsOverAtGap { get; init; }

    public int Events { get; private set; }

    public int Repeats { get; private set; }

    /// <param name="database">The bank's database, which nothing writes to during the check.</param>
    /// <param name="events">The whole log. The events that an earlier call has seen are skipped.</param>
    /// <param name="hadGap">
    /// Whether cdc has reported that changes since the last call are missing or out of order. Then only the result must be right.
    /// </param>
    public async Task<List<string>> ViolationsAsync(TestDatabase database, IEnumerable<string> events, bool hadGap)
    {
        var violations = new List<string>();
        foreach (var line in events.Skip(Events))
        {
            var change = JsonNode.Parse(line)!;
            if ((string?)change["after"]?["note"] == "never")
                violations.Add($"the event {change["id"]} was never committed");
            if (isRuled && line.Contains("SECRET"))
                violations.Add($"the event {change["id"]} has a masked value");
            if ((string?)change["op"] == "truncate")
                violations.Add($"the event {change["id"]} empties a table");
            if (!hadGap && OrderViolationOf(change, line) is { } violation)
                violations.Add(violation);
            if (StartsOverAtGap && (string?)change["prefix"] == "cdc.gap")
                _fold = new Fold();
            _fold.Add(line);
            Events++;
        }

        // Inserts are checked separately, because a backfill would hide a lost insert from the fold.
        var transfers = await database.ColumnAsync<long>("select id from transfers");
        if (hadGap)
            await StartAnewAsync(database, transfers);
        violations.AddRange(transfers.Except(_transfers).Select(id => $"the insert of transfer {id} is missing"));
        violations.AddRange(await Stage.DifferencesAsync(database, isRuled, _fold.Rows));
        return violations;
    }

    private string? OrderViolationOf(JsonNode change, string line)
    {
        var id = (string)change["id"]!;
        var operation = (string)change["op"]!;
        var isRepeat = !_byId.TryAdd(id, line.GetHashCode());
        Repeats += isRepeat ? 1 : 0;
        if (isRepeat && (IsOnce || _byId[id] != line.GetHashCode()))
            return $"the event {id} came again{(IsOnce ? "" : " with other content")}";
        if ((string?)change["table"] == "transfers" && operation == "insert")
            _transfers.Add((long)change["after"]!["id"]!);
        if ((string?)change["table"] != "accounts" || isRuled)
            return null;

        // A new update must have the next version, and a new read the current one. A repeated event may go back to an
        // earlier version, but must not skip one from there.
        var account = (int)change["after"]!["id"]!;
        var version = (int)change["after"]!["version"]!;
        var (latest, highest) = _versions.GetValueOrDefault(account);
        _versions[account] = (version, Math.Max(version, highest));
        var expected = operation == "update" ? highest + 1 : highest;
        var isOutOfOrder = isRepeat ? version > latest + 1 : version != expected;
        return isOutOfOrder
            ? $"account {account} went from version {latest} to {version} at the {operation} {id}: a change is missing or out of order"
            : null;
    }

    private async Task StartAnewAsync(TestDatabase database, List<long> transfers)
    {
        _byId.Clear();
        _transfers.Clear();
        _transfers.UnionWith(transfers);
        foreach (var account in await database.ColumnAsync<int[]>("select array[id, version] from accounts"))
            _versions[account[0]] = (account[1], account[1]);
    }
}
