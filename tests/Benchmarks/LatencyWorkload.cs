using System.Diagnostics;
using CdcService.Support;
using Confluent.Kafka;

namespace CdcService.Benchmarks;

/// <summary>Where a change's arrival is timed.</summary>
internal enum LatencyEnd
{
    /// <summary>
    /// At the stand-in's socket. The stand-in gives a consumer only one batch for each fetch, and searches its whole log for
    /// that batch, which this leaves out.
    /// </summary>
    Broker,

    Consumer,

    /// <summary>In the output of <c>tail -f</c> on the file.</summary>
    File,
}

/// <summary>Single-row commits at a steady rate. A row carries the time of its insert, between @@@ and a semicolon.</summary>
internal static class LatencyWorkload
{
    private const int CommitsPerSecond = 1000, Seconds = 32, WarmUpSeconds = 20;
    private const int Commits = CommitsPerSecond * Seconds, WarmUp = CommitsPerSecond * WarmUpSeconds;
    private const string Schema = "create table ticks (id bigserial primary key, at text); create publication cdc for table ticks";
    private const string Insert = "insert into ticks (at) values ('@@@' || (extract(epoch from clock_timestamp()) * 1e6)::bigint || ';')";

    public static async Task RunAsync(int runs, LatencyEnd end)
    {
        // A row's time is from just before its commit, so this server does not wait for the disk.
        await using var server = await PostgresServer.StartAsync();
        var results = new List<Result[]>();
        while (results.Count < runs)
        {
            var database = await server.CreateDatabaseAsync();
            results.Add(await MeasureAsync(database, end));
            var figures = results[^1].Select(result => $"p99 {Percentile(result.Arrivals, 99):0.0} ms, CPU {result.CpuShare:P1}");
            await Console.Error.WriteLineAsync($"  run {results.Count}: {string.Join("; ", figures)}");
        }

        var rate = results.Min(run => CommitRate(run[0].Arrivals));
        Console.WriteLine($"\nLatency at {CommitsPerSecond:N0} commits a second ({rate:N0} reached in the slowest run),"
            + $" median of {runs}\n\n"
            + "| contender | p50, ms | p99, ms | CPU, % of a core | ratio of CPU |\n"
            + "| --- | ---: | ---: | ---: | ---: |");
        var destination = end switch
        {
            LatencyEnd.Broker => "the stand-in's socket",
            LatencyEnd.Consumer => "a Kafka consumer",
            _ => "a file",
        };
        string[] contenders = ["pg_recvlogical", $"cdc to {destination}"];
        foreach (var (index, name) in contenders.Index())
        {
            var p50 = Comparison.Median(results.Select(run => Percentile(run[index].Arrivals, 50)));
            var p99 = Comparison.Median(results.Select(run => Percentile(run[index].Arrivals, 99)));
            var cpu = Comparison.Median(results.Select(run => run[index].CpuShare));
            var ratio = Comparison.Median(results.Select(run => run[index].CpuShare / run[0].CpuShare));
            Console.WriteLine($"| {name} | {p50:0.0} | {p99:0.0} | {100 * cpu:0.0} | {ratio:0.0} |");
        }
    }

    private static double CommitRate(List<Arrival> arrivals)
    {
        var duration = arrivals.Max(row => row.InsertedAt) - arrivals.Min(row => row.InsertedAt);
        return Commits / duration.TotalSeconds;
    }

    private static double Percentile(List<Arrival> arrivals, int percent) => arrivals
        .OrderBy(row => row.InsertedAt)
        .Skip(WarmUp)
        .Select(row => (row.At - row.InsertedAt).TotalMilliseconds)
        .Order()
        .ElementAt((Commits - WarmUp) * percent / 100);

    /// <summary>Both contenders read the same commits at the same time.</summary>
    private static async Task<Result[]> MeasureAsync(TestDatabase database, LatencyEnd end)
    {
        var toBroker = end == LatencyEnd.Broker;
        var output = end == LatencyEnd.File ? Output.File() : Output.Kafka();
        await database.ExecuteAsync(Schema, "select pg_create_logical_replication_slot('baseline', 'pgoutput')");
        using var cdc = new CdcProgram();
        using var kafka = toBroker ? KafkaCluster.StandIn(brokers: 1) : KafkaCluster.RealOrStandIn(brokers: 1);
        var to = new Destinations(cdc.Directory, kafka, $"bench-{Guid.NewGuid():N}");
        using var tap = toBroker ? new ProduceTap(kafka, to.Topic) : null;
        cdc.Configure(new { source = new { connection = database.Url }, sinks = new[] { await output.PrepareAsync(to) } });
        await File.WriteAllTextAsync(cdc.Directory["tick.sql"], Insert);

        List<Arrival>[] arrivals;
        double[] cpuShares;
        using (var service = cdc.Start("run"))
        {
            using var baseline = StartRecvLogical(database);
            Process? tail = null;
            try
            {
                await service.LoggedAsync("Streaming");
                var printed = Collect(Lines(baseline.StandardOutput));
                tail = end == LatencyEnd.File ? Start("tail", "-f", cdc.Directory["json.jsonl"]) : null;
                var consumed = end switch
                {
                    LatencyEnd.File => Collect(Lines(tail!.StandardOutput)),
                    LatencyEnd.Consumer => Collect(Records(to, _ => DateTime.UtcNow)),
                    _ => null,
                };
                var measuring = Task.WhenAll(CpuShareAsync(baseline.Id), CpuShareAsync(service.Id));
                await database.PgbenchAsync(
                    "-n", "-M", "prepared", "-c", "8", "-R", $"{CommitsPerSecond}", "-t", $"{Commits / 8}",
                    "-f", cdc.Directory["tick.sql"]);
                await Wait.Until(() => tap is null || tap.Count == Commits);
                consumed ??= Collect(Records(to, record => tap!.ArrivalOf(record.Partition, record.Offset)));
                arrivals = await Task.WhenAll(printed, consumed).InTime();
                cpuShares = await measuring;
            }
            finally
            {
                baseline.Kill();
                tail?.Kill();
                tail?.Dispose();
            }
        }

        await database.DropSlotAsync("cdc");
        await database.DropSlotAsync("baseline");
        return [.. arrivals.Zip(cpuShares, (own, share) => new Result(own, share))];
    }

    /// <summary>The share of one core that a process takes from the end of the warm-up until just before the load ends.</summary>
    private static async Task<double> CpuShareAsync(int id)
    {
        using var process = Process.GetProcessById(id);
        await Task.Delay(TimeSpan.FromSeconds(WarmUpSeconds));
        var before = process.TotalProcessorTime;
        var clock = Stopwatch.StartNew();
        await Task.Delay(TimeSpan.FromSeconds(Seconds - WarmUpSeconds - 1));
        process.Refresh();
        return (process.TotalProcessorTime - before) / clock.Elapsed;
    }

    private static Process Start(string program, params string[] arguments) =>
        Process.Start(new ProcessStartInfo(program, arguments) { RedirectStandardOutput = true })!;

    private static Process StartRecvLogical(TestDatabase database)
    {
        string[] arguments =
        [
            "-d", database.Url, "-S", "baseline", "--start", "--no-loop",
            "-o", "proto_version=1", "-o", "publication_names=cdc", "-F", "0", "-f", "-",
        ];
        return Start(PostgresServer.Tool("pg_recvlogical"), arguments);
    }

    private static Task<List<Arrival>> Collect(IEnumerable<(string Text, DateTime At)> received)
    {
        // The time of the insert is in microseconds since 1970, which takes 16 digits.
        var arrivals = received
            .Select(item => (Parts: item.Text.Split("@@@"), item.At))
            .Where(item => item.Parts is [_, .., { Length: > 16 } last] && last[16] == ';')
            .Select(item => new Arrival(TimeOf(item.Parts[^1].AsSpan(0, 16)), item.At))
            .Take(Commits);
        return Task.Factory.StartNew(() => arrivals.ToList(), TaskCreationOptions.LongRunning);

        static DateTime TimeOf(ReadOnlySpan<char> microseconds) => DateTime.UnixEpoch.AddTicks(10 * long.Parse(microseconds));
    }

    private static IEnumerable<(string, DateTime)> Lines(StreamReader reader)
    {
        while (reader.ReadLine() is { } line)
            yield return (line, DateTime.UtcNow);
    }

    private static IEnumerable<(string, DateTime)> Records(Destinations to, Func<ConsumeResult<Ignore, string>, DateTime> arrivalOf)
    {
        // The stand-in answers an empty fetch only when its wait is over, and spins through the last millisecond of it.
        var config = new ConsumerConfig
        {
            BootstrapServers = to.Kafka.BootstrapServers,
            GroupId = to.Topic,
            EnableAutoCommit = false,
            FetchWaitMaxMs = 3,
        };
        using var consumer = new ConsumerBuilder<Ignore, string>(config).Build();
        consumer.Assign(Enumerable.Range(0, Output.Partitions).Select(partition => new TopicPartitionOffset(to.Topic, partition, 0)));
        while (consumer.Consume(Wait.Deadline) is { } record)
            yield return (record.Message.Value, arrivalOf(record));
    }

    private sealed record Result(List<Arrival> Arrivals, double CpuShare);

    private readonly record struct Arrival(DateTime InsertedAt, DateTime At);
}
