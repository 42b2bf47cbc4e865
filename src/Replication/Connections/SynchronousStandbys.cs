using System.Text.RegularExpressions;
using CdcService.Replication.Errors;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Connections;

/// <summary>
/// Whether the server would count cdc's stream as a synchronous standby. Each commit of the application would then wait for
/// every sink, and count as replicated with no real standby having it.
/// </summary>
/// <param name="Setting">The value of <c>synchronous_standby_names</c>.</param>
/// <param name="Application">The name that cdc connects with.</param>
internal sealed partial record SynchronousStandbys(string Setting, string Application)
{
    /// <summary>An expression for the setting. A walsender on a standby is never synchronous.</summary>
    public const string SettingSql = "case when pg_is_in_recovery() then '' else current_setting('synchronous_standby_names') end";

    public const string Warning = "synchronous_standby_names lists cdc by name, so the application's commits wait for every sink, and hang while cdc or a sink is down.";

    /// <summary>Someone has listed cdc by its name.</summary>
    public bool AreAskedFor => Names.Contains(Application, StringComparer.OrdinalIgnoreCase);

    /// <summary>Only a star matches cdc, which nobody means.</summary>
    public bool WouldIncludeCdc => !AreAskedFor && Names.Contains("*");

    private IEnumerable<string> Names => Name().Matches(Setting).Select(match => Unquote(match.Value));

    public static async Task<SynchronousStandbys> ReadAsync(SourceDatabase database, CancellationToken cancellationToken) => (await database.QueryAsync(
        $"select {SettingSql}, current_setting('application_name')",
        [], row => new SynchronousStandbys(row.GetString(0), row.GetString(1)), cancellationToken))[0];

    /// <summary>Ends a stream within a second of a reload that makes it synchronous.</summary>
    public static async Task WatchAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        while (true)
        {
            await Task.Delay(TimeSpan.FromSeconds(1), cancellationToken);

            // Over a dead network a query ignores its cancellation for long, and the watchdog deals with that.
            var reading = ReadAsync(database, CancellationToken.None);
            await ((Task)reading.WaitAsync(cancellationToken)).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (reading is { IsCompletedSuccessfully: true, Result.WouldIncludeCdc: true })
                throw new SourceUnavailableException("synchronous_standby_names now has a *, which would make commits wait for cdc");
        }
    }

    /// <summary>The harm and the fix, which names the real standbys that are connected now in place of the star.</summary>
    public async Task<string> ExplainAsync(SourceDatabase database, CancellationToken cancellationToken)
    {
        // A physical walsender is connected to no database.
        var standbys = await database.QueryAsync(
            "select distinct application_name from pg_stat_replication r where application_name not in ('', 'pg_basebackup') and (select datid from pg_stat_activity where pid = r.pid) is null order by 1",
            [], row => Sql.Identifier(row.GetString(0)), cancellationToken);
        var named = Name().Replace(Setting, name => Unquote(name.Value) == "*" ? string.Join(", ", standbys) : name.Value);
        var fix = standbys.Count > 0 ? "List the real standbys by name." : "No real standby is connected: list those that you expect by name or, if there are none, clear it.";
        return "synchronous_standby_names has a *, which matches cdc, so the application's commits would wait for it and its sinks. cdc does not stream until that is changed. "
            + $"{fix} {database.Server.Remedies.Setting("synchronous_standby_names", standbys.Count > 0 ? named : "", needsRestart: false)}";
    }

    private static string Unquote(string name) => name[0] == '"' ? name[1..^1].Replace("\"\"", "\"", StringComparison.Ordinal) : name;

    [GeneratedRegex("""
        "([^"]|"")*"|[^\s,()"]+
        """)]
    private static partial Regex Name();
}
