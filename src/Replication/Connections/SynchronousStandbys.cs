using System.Text.RegularExpressions;
using CdcService.Replication.Errors;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Connections;

/// <summary>
/// Works out whether the server would count cdc's stream as a synchronous standby. Each commit of the application would then
/// wait for every sink, and would count as replicated although no real standby has it.
/// </summary>
/// <param name="Setting">The value of <c>synchronous_standby_names</c>.</param>
/// <param name="Application">The name that cdc connects with.</param>
internal sealed partial record SynchronousStandbys(string Setting, string Application)
{
    /// <summary>An SQL expression for the setting. It is empty on a standby, whose walsenders are never synchronous.</summary>
    public const string SettingSql = "case when pg_is_in_recovery() then '' else current_setting('synchronous_standby_names') end";

    public const string Warning =
        "synchronous_standby_names lists cdc by name, so the application's commits wait for every sink, "
        + "and hang while cdc or a sink is down. They also hang on a joined document, and on a large value that a sink must fetch.";

    /// <summary>Whether the setting lists cdc by its name, which shows that someone wants commits to wait for it.</summary>
    public bool AreAskedFor => Names.Contains(Application, StringComparer.OrdinalIgnoreCase);

    /// <summary>Whether cdc matches only through a <c>*</c>, which is taken to be unintended.</summary>
    public bool WouldIncludeCdc => !AreAskedFor && Names.Contains("*");

    private IEnumerable<string> Names => Name().Matches(Setting).Select(match => Unquote(match.Value));

    public static async Task<SynchronousStandbys> ReadAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        var rows = await database.QueryAsync(
            $"select {SettingSql}, current_setting('application_name')",
            [],
            row => new SynchronousStandbys(row.GetString(0), row.GetString(1)),
            cancellationToken);
        return rows[0];
    }

    /// <summary>Reads the setting every second, and throws to end the stream once a reload adds a <c>*</c> that matches cdc.</summary>
    public static async Task WatchAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        while (true)
        {
            await Task.Delay(TimeSpan.FromSeconds(1), cancellationToken);

            // Over a dead network, cancelling a query takes a long time, so only the wait for it is cancelled.
            // A failed query is ignored, because ConnectionWatchdog deals with a dead network.
            var reading = ReadAsync(database, CancellationToken.None);
            Task waiting = reading.WaitAsync(cancellationToken);
            await waiting.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (reading is { IsCompletedSuccessfully: true, Result.WouldIncludeCdc: true })
                throw new SourceUnavailableException("synchronous_standby_names now has a *, which would make commits wait for cdc");
        }
    }

    /// <summary>Explains the harm and the fix. The fix replaces the <c>*</c> with the real standbys that are connected now.</summary>
    public async Task<string> ExplainAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        // The walsender of a real standby is a physical one, which is connected to no database.
        var standbys = await database.QueryAsync(
            "select distinct application_name from pg_stat_replication r where application_name not in ('', 'pg_basebackup') "
            + "and (select datid from pg_stat_activity where pid = r.pid) is null order by 1",
            [],
            row => Sql.Identifier(row.GetString(0)),
            cancellationToken);
        var standbyList = string.Join(", ", standbys);
        var named = Name().Replace(Setting, name => Unquote(name.Value) == "*" ? standbyList : name.Value);
        var fix = standbys.Count > 0
            ? "List the real standbys by name."
            : "No real standby is connected: list those that you expect by name or, if there are none, clear it.";
        var newSetting = standbys.Count > 0 ? named : "";
        var remedy = database.Server.Remedies.Setting("synchronous_standby_names", newSetting, needsRestart: false);
        return "synchronous_standby_names has a *, which matches cdc, so the application's commits would wait for it and its sinks. "
            + $"cdc does not stream until that is changed. {fix} {remedy}";
    }

    private static string Unquote(string name) => name[0] == '"' ? name[1..^1].Replace("\"\"", "\"", StringComparison.Ordinal) : name;

    [GeneratedRegex("""
        "([^"]|"")*"|[^\s,()"]+
        """)]
    private static partial Regex Name();
}
