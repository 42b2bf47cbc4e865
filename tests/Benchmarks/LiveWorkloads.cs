using System.Diagnostics;
using CdcService.Support;
using Confluent.Kafka;

namespace CdcService.Benchmarks;

/// <summary>Workloads of a service that has caught up. A row carries the time of its insert, between @@@ and a semicolon.</summary>
internal static class LiveWorkloads
{
    private const int CommitsPerSecond = 2000, Seconds = 20, Commits = CommitsPerSecond * Seconds, WarmUp = CommitsPerSecond * 5;
    private const string Schema = "create table ticks (id bigserial primary key, at text); create publication cdc for table ticks";
    private const string Insert = "insert into ticks (at) values ('@@@' || (extract(epoch from clock_timestamp()) * 1e6)::bigint || ';')";

    public static async Task LatencyAsync(int runs)
    {
        // A row's time is from just before its commit, so this server does not wait for the disk.
        await using var server = await PostgresServer.StartAsync();
        var results = new List<List<double>[]>();
        while (results.Count < runs)
            results.Add(await LatenciesAsync(await server.CreateDatabaseAsync()));

        Console.WriteLine($"\nLatency at {CommitsPerSecond:N0} commits a second, median of {runs}\n\n| contender | p50, ms | p99, ms |\n| --- | ---: | ---: |");
        foreach (var (index, name) in new[] { "pg_recvlogical", "cdc to a Kafka consumer" }.Index())
            Console.WriteLine($"| {name} | {Percentile(index, 50):0.0} | {Percentile(index, 99):0.0} |");

        double Percentile(int contender, int percent) => Comparison.Median(results.Select(run => run[contender].Skip(WarmUp).Order().ElementAt((Commits - WarmUp) * percent / 100)));
    }

    public static async Task IdleAsync(PostgresServer server, int runs)
    {
        var database = await server.CreateDatabaseAsync();
        await database.ExecuteAsync(Schema);
        using var cdc = new CdcProgram();
        await Published.DeliverAsync(cdc, new { connection = database.Url }, 0, Output.File());
        var results = new List<(double Start, double Cpu, double Megabytes)>();
        while (results.Count < runs)
        {
            await database.ExecuteAsync(Insert);
            var clock = Stopwatch.StartNew();
            using var service = cdc.Start("run");
            while (cdc.Lines("json.jsonl").Count <= results.Count)
                await (clock.Elapsed < Wait.Deadline ? Task.Delay(5) : throw new TimeoutException(service.Errors));
            var start = clock.Elapsed.TotalSeconds;
            await Task.Delay(TimeSpan.FromSeconds(10));
            using var process = Process.GetProcessById(service.Id);
            var (before, period) = (process.TotalProcessorTime, TimeSpan.FromSeconds(20));
            await Task.Delay(period);
            process.Refresh();
            results.Add((start, (process.TotalProcessorTime - before) / period * 100, process.PeakWorkingSet64 / 1048576.0));
            service.Send(PosixSignalNumber.Terminate);
            await service.SucceedAsync();
        }

        await database.DropSlotAsync("cdc");
        Console.WriteLine($"\nIdle, median of {runs}\n\n| from start to the first change, s | CPU, % of a core | memory, MB |\n| ---: | ---: | ---: |");
        Console.WriteLine($"| {Comparison.Median(results.Select(run => run.Start)):0.00} | {Comparison.Median(results.Select(run => run.Cpu)):0.00} | {results.Max(run => run.Megabytes):0} |");
    }

    /// <summary>Both contenders read the same commits at the same time.</summary>
    private static async Task<List<double>[]> LatenciesAsync(TestDatabase database)
    {
        await database.ExecuteAsync(Schema, "select pg_create_logical_replication_slot('baseline', 'pgoutput')");
        using var cdc = new CdcProgram();
        using var kafka = KafkaCluster.RealOrStandIn(brokers: 1);
        var to = new Destinations(cdc.Directory, kafka, $"bench-{Guid.NewGuid():N}");
        cdc.Configure(new { source = new { connection = database.Url }, sinks = new[] { await Output.Kafka().PrepareAsync(to) } });
        await File.WriteAllTextAsync(cdc.Directory["tick.sql"], Insert);
        List<double>[] latencies;
        using (var service = cdc.Start("run"))
        {
            using var baseline = Process.Start(new ProcessStartInfo(
                PostgresServer.Tool("pg_recvlogical"), ["-d", database.Url, "-S", "baseline", "--start", "--no-loop", "-o", "proto_version=1", "-o", "publication_names=cdc", "-F", "0", "-f", "-"])
            { RedirectStandardOutput = true })!;
            try
            {
                await service.LoggedAsync("Streaming");
                Task<List<double>>[] readers = [Measure(Lines(baseline.StandardOutput)), Measure(Records(to))];
                await database.PgbenchAsync("-n", "-M", "prepared", "-c", "8", "-R", $"{CommitsPerSecond}", "-t", $"{Commits / 8}", "-f", cdc.Directory["tick.sql"]);
                latencies = await Task.WhenAll(readers).InTime();
            }
            finally
            {
                baseline.Kill();
            }
        }

        await database.DropSlotAsync("cdc");
        await database.DropSlotAsync("baseline");
        return latencies;
    }

    private static Task<List<double>> Measure(IEnumerable<string> arrivals) => Task.Factory.StartNew(
        () => arrivals.Select(text => text.Split("@@@")).Where(parts => parts is [_, .., { Length: > 16 } last] && last[16] == ';')
            .Select(parts => (DateTime.UtcNow - DateTime.UnixEpoch).TotalMilliseconds - (long.Parse(parts[^1].AsSpan(0, 16)) / 1000.0)).Take(Commits).ToList(),
        TaskCreationOptions.LongRunning);

    private static IEnumerable<string> Lines(StreamReader reader)
    {
        while (reader.ReadLine() is { } line)
            yield return line;
    }

    private static IEnumerable<string> Records(Destinations to)
    {
        // The stand-in answers an empty fetch only when its wait is over, and spins through the last millisecond of it.
        using var consumer = new ConsumerBuilder<Ignore, string>(new ConsumerConfig { BootstrapServers = to.Kafka.BootstrapServers, GroupId = to.Topic, EnableAutoCommit = false, FetchWaitMaxMs = 3 }).Build();
        consumer.Assign(Enumerable.Range(0, Output.Partitions).Select(partition => new TopicPartitionOffset(to.Topic, partition, 0)));
        while (consumer.Consume(Wait.Deadline) is { } record)
            yield return record.Message.Value;
    }
}
