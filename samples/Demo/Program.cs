using CdcService.Support;

// Ctrl-C lets the demo end by its normal path, which stops the servers and removes their files.
var interrupted = false;
Console.CancelKeyPress += (_, press) => interrupted = press.Cancel = true;

Heading("Starting a private PostgreSQL, and a Kafka STAND-IN (librdkafka's mock cluster, inside this process)");
await using var server = await PostgresServer.StartAsync();
using var kafka = KafkaCluster.StandIn(brokers: 1);
using var topics = await TopicReader.CreateAsync(kafka, partitions: 1, "cdc.public.products", "cdc.public.orders");
var shop = await server.CreateDatabaseAsync();
await shop.ExecuteAsync("""
    create table products (id int primary key, name text not null, price numeric(8, 2), tags text[]);
    create table orders (id bigint primary key, product_id int references products, quantity int, status text);
    alter table orders replica identity full
    """);

using var cdc = new CdcProgram();
cdc.Configure($$"""
    {
      "source": { "connection": "{{shop.Url}}" },
      "sinks": [
        { "name": "events", "type": "kafka", "bootstrapServers": "{{kafka.BootstrapServers}}" },
        { "name": "copy", "type": "file", "path": "changes.jsonl" }
      ]
    }
    """);
Heading("cdc run, with this cdc.json");
Console.WriteLine(File.ReadAllText(cdc.ConfigPath));
using var service = cdc.Start("run");
await service.LoggedAsync("Streaming");

var shown = 0;
await ShowAsync("insert into products values (1, 'Espresso cup', 7.50, '{kitchen,gift}')", records: 1);
await ShowAsync("""select pg_logical_emit_message(true, 'cdc.context', '{"user":"checkout"}'); insert into orders values (1001, 1, 2, 'new')""", records: 1);
await ShowAsync("update orders set status = 'shipped' where id = 1001", records: 1);
await ShowAsync("delete from orders where id = 1001", records: 2);

Heading("Stopping: cdc drains the sinks and confirms its position. Its log:");
service.Send(PosixSignalNumber.Terminate);
await service.SucceedAsync();
Console.Write(service.Errors);
Heading($"The file sink has the same {cdc.Lines().Count} events. Cleaning up");

async Task ShowAsync(string sql, int records)
{
    if (interrupted)
        return;
    Heading(sql);
    await shop.ExecuteAsync(sql);
    await Wait.Until(() => interrupted || topics.Records.Count >= shown + records);
    foreach (var record in topics.Records.Skip(shown))
        Console.WriteLine($"{record.Topic}  key {record.Key}\n  {record.Value ?? "(tombstone)"}");
    shown += records;
}

static void Heading(string text) => Console.WriteLine(Console.IsOutputRedirected ? $"\n# {text}" : $"\n\e[1;36m# {text}\e[0m");
