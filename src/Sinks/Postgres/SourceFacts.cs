using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>What the sink must know of the source before it writes.</summary>
/// <param name="IsTarget">Whether the target is the source's own database, so that each write would come back as a change.</param>
/// <param name="MoneyLocale">The source's <c>lc_monetary</c>, in which its values of <c>money</c> are written.</param>
internal sealed record SourceFacts(bool IsTarget, string MoneyLocale)
{
    public const string IsTargetMessage =
        "The sink's connection leads to the source's own database, where each write would be captured again. Name another database.";

    public static async Task<SourceFacts> ReadAsync(SourceOptions options, Database target)
    {
        await using var source = await Database.ConnectAsync(options.Connection, target.Token);
        await source.ExecuteAsync("set search_path = pg_catalog, pg_temp");

        // A restored copy has its original's system id, so a server is known by when it started. A standby has its primary's rows.
        var isStandby = await source.ValueAsync<bool>("select pg_is_in_recovery()");
        var server = isStandby ? "(select system_identifier from pg_control_system())" : "pg_postmaster_start_time()";
        var identity = $"select pg_catalog.concat({server}, ' ', current_database())";
        var isTarget = await source.ValueAsync<string>(identity) == await target.ValueAsync<string>(identity);
        var locale = await source.ValueAsync<string>("select current_setting('lc_monetary')");
        return new SourceFacts(isTarget, locale!);
    }

    /// <summary>Has the target read and write money as the source does. Returns false if it lacks the locale.</summary>
    public async Task<bool> TryShareLocaleAsync(Database target)
    {
        try
        {
            await target.ExecuteAsync("select set_config('lc_monetary', $1, false)", MoneyLocale);
            return true;
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InvalidParameterValue)
        {
            return false;
        }
    }
}
