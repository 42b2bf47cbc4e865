using System.Text.Json.Nodes;
using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>A pipeline in this process stands in for Debezium.</summary>
[Trait("Suite", "Once")]
public sealed class CompareCommandTests : IDisposable
{
    private const string Schema = $"{Rig.Items}; create table other (id int primary key); create table keyless (n int)";
    private const string Collecting = "Collecting changes";

    private readonly KafkaCluster _kafka = KafkaCluster.RealOrStandIn(brokers: 1);
    private readonly string _prefix = $"cdc-test-{Guid.NewGuid():N}";

    public void Dispose() => _kafka.Dispose();

    [Fact]
    public async Task The_same_records_are_alike_and_nothing_is_left_behind()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        await StartConnectorAsync(rig, new(_prefix, rig.Db.Name) { Transactions = true });
        await rig.Db.ExecuteAsync("insert into items values (0)");
        await rig.SettleAsync();

        using var compare = await StartAsync(rig, new { prefix = _prefix, transactions = true }, [], "--records", "31");
        await rig.Db.ExecuteAsync(
            "insert into items select generate_series(1, 20); insert into keyless values (1), (1)",
            "update items set id = 21 where id = 1; delete from items where id = 2");
        var output = await compare.SucceedAsync();

        Assert.Contains("public.items: 25 alike, 0 different, 0 only Debezium's, 0 only cdc's, 0 not compared", output);
        Assert.Contains("All 31 compared records are alike", output);
        await rig.Db.Until("select count(*) = 1 from pg_replication_slots where database = current_database()");
        Assert.Equal(["cdc", "cdc_inserts"], await rig.Db.ColumnAsync<string>("select pubname::text from pg_publication order by 1"));
        Assert.False(Directory.Exists(rig.Cdc.Directory["unused"]));
        Assert.False(rig.Running.IsCompleted);
    }

    [Fact]
    public async Task Each_difference_is_reported_by_table_and_field_without_its_value()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        await StartConnectorAsync(rig, new(_prefix, rig.Db.Name), sink =>
        {
            sink.Tables = ["items", "other"];
            sink.Rules.Tables.Add(new(["items"]) { ExcludedColumns = ["note"] });
        });

        using var compare = await StartAsync(rig, new { prefix = _prefix }, ["items", "keyless"], "--json", "--wait", "0s");
        await rig.Db.ExecuteAsync("insert into other values (1)", "insert into items values (1, 'hush')", "insert into keyless values (1)");
        await rig.SettleAsync();
        compare.Send(PosixSignalNumber.Interrupt);

        Assert.Equal(1, await compare.ExitAsync());
        var lines = compare.Output.Split('\n', StringSplitOptions.RemoveEmptyEntries).Select(line => JsonNode.Parse(line)!).ToList();
        Assert.Equal(
            [
                "public.items value.schema.fields[before].fields[note]", "public.items value.schema.fields[after].fields[note]",
                "public.items value.after.note", "public.keyless record", "public.other record",
            ],
            lines.Where(line => line["field"] is not null).Select(line => $"{line["table"]} {line["field"]}"));
        Assert.False((bool)lines[^1]["isAlike"]!);
        Assert.DoesNotContain("hush", compare.Output);
    }

    [Fact]
    public async Task A_window_without_changes_fails_and_drops_the_publication_that_it_needed()
    {
        await using var rig = await Rig.CreateAsync(Schema);

        using var compare = await StartAsync(rig, new { prefix = _prefix }, [], "--duration", "0s");

        Assert.Equal(1, await compare.ExitAsync());
        Assert.StartsWith("Nothing was compared", compare.Output);
        Assert.Empty(await rig.Db.ColumnAsync<string>("select pubname::text from pg_publication"));
    }

    private async Task StartConnectorAsync(Rig rig, DebeziumSettings settings, Action<SinkRegistration>? adjust = null)
    {
        foreach (var topic in (string[])["public.items", "public.other", "public.keyless", "transaction"])
            await _kafka.CreateTopicAsync($"{_prefix}.{topic}", partitions: 3);
        var sink = BuiltInSinks.Kafka("main", new() { BootstrapServers = _kafka.BootstrapServers, Format = new DebeziumFormat(settings) });
        adjust?.Invoke(sink);
        rig.Use(sink);
        await rig.StartAsync();
    }

    private async Task<ChildProcess> StartAsync(Rig rig, object debezium, string[] tables, params string[] arguments)
    {
        var bootstrapServers = _kafka.BootstrapServers;
        var sink = new { type = "kafka", bootstrapServers, format = "debezium", debezium, tables = tables.Length > 0 ? tables : null };
        rig.Cdc.Configure(new
        {
            source = new { connection = rig.Db.Url, slot = rig.Slot },
            state = new { directory = "unused" },
            sinks = new[] { sink },
        });
        var compare = rig.Cdc.Start(["debezium", "compare", .. arguments]);
        await compare.LoggedAsync(Collecting);
        return compare;
    }
}
