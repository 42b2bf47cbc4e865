using System.Globalization;

namespace CdcService.Tests;

/// <summary>Cuts one reindex off at each of its points in turn, while the table is written and the index is searched.</summary>
internal static class ReindexTrial
{
    /// <summary>How many rows are never deleted. Their ids begin at 1, and their notes have the word "steady".</summary>
    public const int SteadyRows = 100;

    public static readonly string Schema = $"""
        create table items (id int primary key, note text, large text);
        alter table items alter large set storage external;
        insert into items select n, 'steady', case when n <= 10 then repeat('large ', 500) end from generate_series(1, {SteadyRows}) n
        """;

    /// <param name="rig">A pipeline whose sink "index" has caught up.</param>
    /// <param name="probe">The sink's probe.</param>
    /// <param name="countSteady">Searches the live index for the steady rows.</param>
    public static async Task RunAsync(Rig rig, ReindexProbe probe, Func<Task<int>> countSteady)
    {
        rig.Options.DrainTimeout = TimeSpan.FromMilliseconds(1);
        using var stop = new CancellationTokenSource();
        var writing = RepeatAsync(round => WriteAsync(rig.Db, round), TimeSpan.FromMilliseconds(400), stop.Token);
        List<int> counts;
        try
        {
            counts = await SearchDuringAsync(() => CrashAtEachPointAsync(rig, probe), countSteady);
        }
        finally
        {
            await stop.CancelAsync();
            await writing;
        }

        await rig.CatchUpAsync();
        Assert.Equal([SteadyRows], counts);
        Assert.Equal(1, probe.Swaps);
        Assert.Null((await rig.StatusAsync()).Sinks[0].Reindex);
        Assert.Equal(0, rig.Log.Count("refilled"));

        // No repair had to make up for a change that the new index missed. A row in flight with a large value is always sent again.
        Assert.DoesNotContain(probe.Repaired, id => int.Parse(id[1..], CultureInfo.InvariantCulture) is < 1 or > 10);
    }

    /// <summary>Searches again and again while some work is done, and returns each different result.</summary>
    public static async Task<List<int>> SearchDuringAsync(Func<Task> work, Func<Task<int>> search)
    {
        using var stop = new CancellationTokenSource();
        var counts = new HashSet<int>();
        var searching = RepeatAsync(async _ => counts.Add(await search()), TimeSpan.FromMilliseconds(50), stop.Token);
        try
        {
            await work();
        }
        finally
        {
            await stop.CancelAsync();
            await searching;
        }

        return [.. counts];
    }

    private static async Task CrashAtEachPointAsync(Rig rig, ReindexProbe probe)
    {
        await rig.Admin.ReindexAsync("index", waits: false);
        foreach (var point in ReindexProbe.Points)
        {
            var reached = probe.FreezeAt(point);
            rig.Start();
            await rig.Until(() => reached.IsCompleted, point);
            await rig.StopAsync();
            Assert.NotNull((await rig.StatusAsync()).Sinks[0].Reindex);
        }

        rig.Options.DrainTimeout = Wait.Deadline;
        await rig.CatchUpAsync();
    }

    /// <summary>An update that leaves a large value unchanged, an insert, a change of key and a delete.</summary>
    private static Task WriteAsync(TestDatabase database, int round) => database.ExecuteAsync($"""
        update items set note = 'steady {round}' where id = {1 + (round % 20)};
        insert into items values ({1000 + round}, 'passing');
        update items set id = -id where id = {1000 + round - 2};
        delete from items where id = {-(1000 + round - 5)}
        """);

    private static async Task RepeatAsync(Func<int, Task> action, TimeSpan period, CancellationToken stop)
    {
        using var timer = new PeriodicTimer(period);
        for (var round = 0; await timer.WaitForNextTickAsync(CancellationToken.None) && !stop.IsCancellationRequested; round++)
            await action(round);
    }
}
