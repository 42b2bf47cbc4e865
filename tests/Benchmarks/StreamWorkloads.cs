using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Backlogs of several shapes, each beside pg_recvlogical.</summary>
internal sealed class StreamWorkloads(PostgresServer server, long rows, int runs)
{
    public async Task OrdersAsync(Backlog backlog, string? chart)
    {
        var title = $"Backlog of {backlog.Rows:N0} inserts";
        var rates = await Comparison.RunAsync(
            title,
            runs,
            backlog.DecodingOnly(),
            backlog.RecvLogical(),
            backlog.Cdc("cdc to a file", Output.File()),
            backlog.Streaming("cdc to a file, without bulk reading", Output.File()),
            backlog.Cdc("cdc to Kafka", Output.Kafka()),
            backlog.Cdc("cdc to Kafka, Debezium format", Output.Kafka("debezium")),
            backlog.Streaming("cdc to Kafka, Debezium format, without bulk reading", Output.Kafka("debezium")),
            backlog.Cdc("cdc to Kafka, Debezium format, answers after 5 ms", Output.Kafka("debezium", delay: 5)),
            backlog.Cdc("cdc to Kafka, Debezium format in Avro", Output.Kafka("debezium", avro: true)),
            backlog.Cdc("cdc to four sinks", Output.Kafka(), Output.File(), Output.File("cloudevents"), Output.Audit));
        if (chart is not null)
            await File.WriteAllTextAsync(chart, BarChart.Draw($"{title}: rows a second", rates));
    }

    public Task SmallAsync(Backlog backlog) => Comparison.RunAsync(
        $"Backlog of {backlog.Rows:N0} inserts",
        runs,
        backlog.RecvLogical(),
        backlog.Cdc("cdc to a file", Output.File()),
        backlog.Cdc("cdc to Kafka", Output.Kafka()));

    public async Task PgbenchAsync()
    {
        var backlog = await Backlog.OfPgbenchAsync(server, rows / 10);
        var title = $"Backlog of {backlog.Rows / 4:N0} pgbench transactions";
        await BesideRecvLogicalAsync(title, backlog, backlog.Cdc("cdc to Kafka", Output.Kafka()));
    }

    public async Task NetworkAsync(Backlog backlog)
    {
        using var proxy = new DelayProxy(server.Port);
        var roundTrip = await proxy.RoundTripAsync(backlog.Database);
        await CompareAsync($"With {roundTrip:0.0} ms of round trip", backlog with { Url = backlog.Database.UrlAt(proxy.Port) });

        using var authority = Certificates.Write(Path.Combine(server.DataDirectory, "server"), "localhost");
        await server.RestartWithAsync("ssl = on");
        await CompareAsync("With TLS", backlog with { Url = $"{backlog.Url}?sslmode=require" });
        await server.RestartWithAsync("ssl = off");

        Task CompareAsync(string title, Backlog far) =>
            Comparison.RunAsync(title, runs, far.RecvLogical(), far.Cdc("cdc to a file", Output.File()));
    }

    public async Task ShapesAsync()
    {
        var columns = Enumerable.Range(1, 199).ToList();
        var definitions = string.Join(", ", columns.Select(column => $"c{column} {(column % 2 == 0 ? "int" : "text")}"));
        var values = string.Join(", ", columns.Select(column => $"g + {column}"));
        await ShapeAsync(
            "1,000 tables",
            "do $$ begin for t in 0 .. 999 loop execute format('create table t%s (id int primary key, note text)', t); end loop; end $$",
            "execute format('insert into t%s select g, md5(g::text) from generate_series(%s, %s) g', t % 1000, t * 10, t * 10 + 9)",
            transactions: rows / 20,
            rowsEach: 10);
        await ShapeAsync(
            "200 columns",
            $"create table wide (id int primary key, {definitions})",
            $"insert into wide select g, {values} from generate_series(t * 100, t * 100 + 99) g",
            transactions: rows / 1000,
            rowsEach: 100);
        await ShapeAsync(
            "1 MB values",
            "create table large (id int primary key, body text); alter table large alter body set storage external",
            "insert into large values (t, repeat(md5(t::text), 32768))",
            transactions: rows / 2000,
            rowsEach: 1);
    }

    /// <summary>Measures one transaction, of over 2 GB at the default size. The figure that matters is the peak memory.</summary>
    public async Task LargeTransactionAsync()
    {
        var backlog = await Backlog.OfAsync(
            server,
            "create table items (id int primary key, body text)",
            $"insert into items select g, repeat('x', 1100) from generate_series(1, {rows}) g",
            transactions: 1,
            rowsEach: rows);
        await Comparison.RunAsync($"One transaction of {rows * 1100 / 1e9:0.0} GB", runs: 1, backlog.Cdc("cdc to a file", Output.File()));
    }

    private async Task ShapeAsync(string title, string schema, string statement, long transactions, long rowsEach)
    {
        var backlog = await Backlog.OfAsync(server, schema, statement, transactions, rowsEach);
        await BesideRecvLogicalAsync($"{title}, {backlog.Rows:N0} inserts", backlog, backlog.Cdc("cdc to a file", Output.File()));
    }

    private async Task BesideRecvLogicalAsync(string title, Backlog backlog, Contender cdc)
    {
        await Comparison.RunAsync(title, runs, backlog.RecvLogical(), cdc);
        await backlog.Database.DropSlotAsync(backlog.Base);
    }
}
