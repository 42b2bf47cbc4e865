using CdcService.Support;

// Ctrl-C lets the demo end by its normal path, which stops the servers and removes their files.
var interrupted = false;
Console.CancelKeyPress += (_, press) =>
{
    press.Cancel = true;
    interrupted = true;
};

Heading("Starting a private PostgreSQL, with one product in it, and a Kafka STAND-IN (librdkafka's mock cluster, inside this process)");
await using var server = await PostgresServer.StartAsync();
using var kafka = KafkaCluster.StandIn(brokers: 1);
using var topics = await TopicReader.CreateAsync(kafka, partitions: 1, "cdc.public.products", "cdc.public.orders");
var shop = await server.CreateDatabaseAsync();
await shop.ExecuteAsync("""
    create table products (id int primary key, name text not null, price numeric(8, 2), tags text[]);
    create table orders (id bigint primary key, product_id int references products, quantity int, status text);
    alter table products replica identity full;
    alter table orders replica identity full;
    insert into products values (1, 'Espresso cup', 7.50, '{kitchen,gift}')
    """);

using var cdc = new CdcProgram();
cdc.Configure($$"""
    {
      "source": { "connection": "{{shop.Url}}" },
      "sinks": [
        { "name": "events", "type": "kafka", "bootstrapServers": "{{kafka.BootstrapServers}}" },
        { "name": "trail", "type": "audit", "directory": "audit" },
        { "name": "local", "type": "sqlite", "path": "search.db", "tables": ["public.products"] }
      ]
    }
    """);
Heading("cdc run, with this cdc.json");
Console.WriteLine(File.ReadAllText(cdc.ConfigPath));
using var service = cdc.Start("run");
await service.LoggedAsync("Streaming");

var shown = 0;
await ShowAsync("The existing row arrives in Kafka", sql: "", records: 1);
await ShowAsync(
    "An order is placed and cancelled",
    "insert into orders values (1001, 1, 2, 'new'); delete from orders where id = 1001",
    records: 3);
await ShowAsync(
    "One change, for Kafka, the audit log and the search index",
    """select pg_logical_emit_message(true, 'cdc.context', '{"user":"catalog-admin"}'); """
    + "update products set name = 'Blue espresso cup', price = 8 where id = 1",
    records: 1);

// The server is told of a position only when all three sinks have it.
var end = await shop.WalEndAsync();
await Wait.Until(async () => interrupted || await shop.ConfirmedAsync("cdc") >= end);
string[] commands = ["search blue cups", "audit history products 1", "audit verify", "verify --sink local"];
foreach (var command in commands.TakeWhile(_ => !interrupted))
{
    Heading($"cdc {command}");
    using var run = cdc.Start(command.Split(' '));
    Console.Write(await run.SucceedAsync());
}

Heading("Stopping: cdc drains the sinks and confirms its position. Its log:");
service.Send(PosixSignalNumber.Terminate);
await service.SucceedAsync();
Console.Write(service.Errors);

async Task ShowAsync(string title, string sql, int records)
{
    if (interrupted)
        return;
    Heading($"{title}\n  {sql}".TrimEnd());
    await shop.ExecuteAsync(sql);
    await Wait.Until(() => interrupted || topics.Records.Count >= shown + records);
    foreach (var record in topics.Records.Skip(shown))
        Console.WriteLine($"{record.Topic}  key {record.Key}\n  {record.Value ?? "(tombstone)"}");
    shown += records;
}

static void Heading(string text) => Console.WriteLine(Console.IsOutputRedirected ? $"\n# {text}" : $"\n\e[1;36m# {text}\e[0m");
