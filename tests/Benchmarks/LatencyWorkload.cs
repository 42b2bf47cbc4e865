using System.Diagnostics;
using CdcService.Support;
using Confluent.Kafka;

namespace CdcService.Benchmarks;

/// <summary>Single-row commits at a steady rate. A row carries the time of its insert, between @@@ and a semicolon.</summary>
internal static class LatencyWorkload
{
    private const int CommitsPerSecond = 2000, Seconds = 20, Commits = CommitsPerSecond * Seconds, WarmUp = CommitsPerSecond * 5;
    private const string Schema = "create table ticks (id bigserial primary key, at text); create publication cdc for table ticks";
    private const string Insert = "insert into ticks (at) values ('@@@' || (extract(epoch from clock_timestamp()) * 1e6)::bigint || ';')";

    /// <summary>
    /// The stand-in gives a consumer only one batch for each fetch, and searches its whole log for that batch. To leave this
    /// out, <paramref name="toBroker"/> measures up to the stand-in's socket instead of up to a consumer.
    /// </summary>
    public static async Task RunAsync(int runs, bool toBroker)
    {
        // A row's time is from just before its commit, so this server does not wait for the disk.
        await using var server = await PostgresServer.StartAsync();
        var results = new List<List<Arrival>[]>();
        while (results.Count < runs)
        {
            var database = await server.CreateDatabaseAsync();
            results.Add(await MeasureAsync(database, toBroker));
            var tails = results[^1].Select(arrivals => $"{Percentile(arrivals, 99):0.0} ms");
            await Console.Error.WriteLineAsync($"  run {results.Count}: p99 {string.Join(" and ", tails)}");
        }

        var rate = results.Min(run => CommitRate(run[0]));
        Console.WriteLine($"\nLatency at {CommitsPerSecond:N0} commits a second ({rate:N0} reached in the slowest run),"
            + $" median of {runs}\n\n"
            + "| contender | p50, ms | p99, ms |\n"
            + "| --- | ---: | ---: |");
        string[] contenders = ["pg_recvlogical", toBroker ? "cdc to the stand-in's socket" : "cdc to a Kafka consumer"];
        foreach (var (index, name) in contenders.Index())
        {
            var p50 = Comparison.Median(results.Select(run => Percentile(run[index], 50)));
            var p99 = Comparison.Median(results.Select(run => Percentile(run[index], 99)));
            Console.WriteLine($"| {name} | {p50:0.0} | {p99:0.0} |");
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
    private static async Task<List<Arrival>[]> MeasureAsync(TestDatabase database, bool toBroker)
    {
        await database.ExecuteAsync(Schema, "select pg_create_logical_replication_slot('baseline', 'pgoutput')");
        using var cdc = new CdcProgram();
        using var kafka = toBroker ? KafkaCluster.StandIn(brokers: 1) : KafkaCluster.RealOrStandIn(brokers: 1);
        var to = new Destinations(cdc.Directory, kafka, $"bench-{Guid.NewGuid():N}");
        using var tap = toBroker ? new ProduceTap(kafka, to.Topic) : null;
        cdc.Configure(new { source = new { connection = database.Url }, sinks = new[] { await Output.Kafka().PrepareAsync(to) } });
        await File.WriteAllTextAsync(cdc.Directory["tick.sql"], Insert);

        List<Arrival>[] arrivals;
        using (var service = cdc.Start("run"))
        {
            using var baseline = StartRecvLogical(database);
            try
            {
                await service.LoggedAsync("Streaming");
                var printed = Collect(Lines(baseline.StandardOutput));
                var consumed = tap is null ? Collect(Records(to, _ => DateTime.UtcNow)) : null;
                await database.PgbenchAsync(
                    "-n", "-M", "prepared", "-c", "8", "-R", $"{CommitsPerSecond}", "-t", $"{Commits / 8}",
                    "-f", cdc.Directory["tick.sql"]);
                await Wait.Until(() => tap is null || tap.Count == Commits);
                consumed ??= Collect(Records(to, record => tap!.ArrivalOf(record.Partition, record.Offset)));
                arrivals = await Task.WhenAll(printed, consumed).InTime();
            }
            finally
            {
                baseline.Kill();
            }
        }

        await database.DropSlotAsync("cdc");
        await database.DropSlotAsync("baseline");
        return arrivals;
    }

    private static Process StartRecvLogical(TestDatabase database)
    {
        string[] arguments =
        [
            "-d", database.Url, "-S", "baseline", "--start", "--no-loop",
            "-o", "proto_version=1", "-o", "publication_names=cdc", "-F", "0", "-f", "-",
        ];
        return Process.Start(new ProcessStartInfo(PostgresServer.Tool("pg_recvlogical"), arguments) { RedirectStandardOutput = true })!;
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

    private readonly record struct Arrival(DateTime InsertedAt, DateTime At);
}
