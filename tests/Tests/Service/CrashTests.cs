using Confluent.Kafka;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class CrashTests
{
    private static readonly string[] Tables = ["pgbench_accounts", "pgbench_branches", "pgbench_tellers", "pgbench_history"];

    [Theory]
    [InlineData(1, false)]
    [InlineData(2, true)]
    public async Task
        After_kill_9_at_random_moments_under_pgbench_the_folded_events_are_exactly_the_tables_and_the_audit_logs_have_each_change_once(
            int seed, bool brokerFaults)
    {
        var random = new Random(seed);
        await using var rig = await Rig.OnOwnServerAsync("select");
        using var kafka = brokerFaults ? KafkaCluster.StandIn() : KafkaCluster.RealOrStandIn();
        var prefix = $"cdc-test-{Guid.NewGuid():N}.";
        using var reader = await TopicReader.CreateAsync(kafka, 3, Tables.Select(table => prefix + table));
        rig.ConfigureProgram(
            new { name = "events", type = "kafka", bootstrapServers = kafka.BootstrapServers, topic = prefix + "{table}" },
            new { name = "copy", type = "file", path = "changes.jsonl" },
            new { name = "trail", type = "audit", directory = "audit", segmentSize = "1MB" },
            new { name = "ledger", type = "audit", connection = rig.Db.Url, key = "secret" },
            new { name = "local", type = "sqlite", path = "search.db", tables = Tables[..3] });
        await rig.Db.PgbenchAsync("-i", "-I", "dtp");

        // A tenth of pgbench's accounts, so that the stand-in's short memory is enough.
        await rig.Db.ExecuteAsync("""
            insert into pgbench_branches values (1, 0); insert into pgbench_tellers select generate_series(1, 10), 1, 0;
            insert into pgbench_accounts select generate_series(1, 100000, 10), 1, 0
            """);
        await rig.Cdc.CatchUpAsync();
        var file = new FileInfo(rig.Cdc.Directory["changes.jsonl"]);
        using (rig.Db.StartPgbench("-n", "-c", "3", "-R", "200", "-T", "600"))
        {
            for (var kill = 0; kill < 6; kill++)
            {
                var moment = Length() + random.Next(1, 300_000);
                using var service = rig.Cdc.Start("run");
                await Wait.Until(() => Length() >= moment || service.HasExited);
                if (brokerFaults)
                    await InjectFaultAsync(() => Length(), kafka, random);
                Assert.False(service.HasExited, service.Errors);
                service.Send(PosixSignalNumber.Kill);
            }
        }

        await rig.Db.Until("select count(*) = 0 from pg_stat_activity where application_name = 'pgbench'");
        await rig.Cdc.CatchUpAsync();

        var records = await reader.ReadToEndAsync();
        Assert.True(await rig.Db.ScalarAsync<long>("select count(*) from pgbench_history") > 500);
        foreach (var fold in new[] { Fold.Of(rig.Cdc.Lines()), Fold.Of(records.Select(record => record.Value!)) })
        {
            foreach (var table in Tables)
                Assert.Null(await fold.DifferenceAsync(rig.Db, table));
        }

        // Each change, not only each row's last, and the first arrivals in commit order.
        var ids = rig.Cdc.Lines().Select(line => line.Split('"')[3]).Distinct().ToList();
        Assert.Equal(ids.Order(StringComparer.Ordinal), ids);
        Assert.Equal(ids, records.Select(record => record.Headers["id"]).Distinct().Order(StringComparer.Ordinal));
        var partitions = records
            .GroupBy(record => (record.Topic, record.Partition), record => record.Headers["id"])
            .Select(partition => partition.ToList());

        // A broker refuses a request whose predecessor failed, by its sequence number. The stand-in checks no such numbers and
        // writes it, so there the order holds only once the sink has sent both again.
        Assert.All(partitions, partition =>
        {
            var inOrder = partition.Distinct().Order(StringComparer.Ordinal).ToList();
            Assert.Equal(inOrder, brokerFaults ? ArrivedInTurn(partition, inOrder) : partition.Distinct());
        });

        var auditLines = Directory.GetFiles(rig.Cdc.Directory["audit"], "*.jsonl").Order().SelectMany(File.ReadLines);
        Assert.Equal(ids, auditLines.Select(line => line.Split('"')[3]));
        Assert.Equal(ids, await rig.Db.ColumnAsync<string>("select record ->> 'id' from cdc.audit order by seq"));
        string[] commands =
        [
            "audit verify --sink trail", "audit verify --sink ledger",
            "verify --sink local", "verify --sink ledger", "verify --sink events",
        ];
        foreach (var command in commands)
            Assert.Contains("OK: ", (await rig.Cdc.RunAsync(command.Split(' '))).Output);

        long Length() => new FileInfo(file.FullName).Length;
    }

    /// <summary>The ids that a reader takes if it passes over each record but the one that is next in order.</summary>
    private static List<string> ArrivedInTurn(List<string> arrivals, List<string> inOrder)
    {
        var taken = new List<string>();
        foreach (var id in arrivals)
        {
            if (taken.Count < inOrder.Count && id == inOrder[taken.Count])
                taken.Add(id);
        }

        return taken;
    }

    private static async Task InjectFaultAsync(Func<long> progress, KafkaCluster kafka, Random random)
    {
        var until = progress() + 150_000;
        var broker = random.Next(1, 4);
        ErrorCode[] errors =
        [
            ErrorCode.NotEnoughReplicas, ErrorCode.RequestTimedOut, ErrorCode.NotLeaderForPartition, ErrorCode.TopicAuthorizationFailed,
        ];
        kafka.FailProduceRequests(random.GetItems(errors, 2));
        kafka.SetDown(broker);
        await Wait.Until(() => progress() >= until);
        kafka.SetUp(broker);
        await Wait.Until(() => progress() >= until + 150_000);
    }
}
