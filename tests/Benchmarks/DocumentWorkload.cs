using System.Diagnostics;
using System.Text.Json.Nodes;
using CdcService.Support;
using Microsoft.Data.Sqlite;

namespace CdcService.Benchmarks;

/// <summary>Documents of three levels: a product with its brand and that brand's country, three variants and two tags.</summary>
internal static class DocumentWorkload
{
    private const int CommitsPerSecond = 500, Seconds = 30, WarmUp = CommitsPerSecond * 5;

    private const string Definition = """
        { "name": "catalog", "table": "products", "where": "published", "include": [
          { "name": "brand", "table": "brands", "columns": ["name"], "include": [{ "name": "country", "table": "countries" }] },
          { "name": "variants", "table": "variants", "orderBy": "id" },
          { "name": "tags", "table": "tags", "through": "product_tags", "orderBy": "id" } ] }
        """;

    // What cdc asks the server, without its conditions on keys.
    private const string Query = """
        select products.*,
          (select to_json(r) from (
             select name, (select to_json(r) from (select * from countries where code = country_code) r) country
             from brands where id = brand_id) r) brand,
          to_json(array(select to_json(r) from (select * from variants where product_id = products.id order by id) r)) variants,
          to_json(array(select to_json(r) from (
             select * from tags where exists (select from product_tags where product_id = products.id and tag_id = tags.id)
             order by id) r)) tags
        from products where published
        """;

    public static async Task RunAsync(PostgresServer server, long documents, int runs)
    {
        var database = await CreateAsync(server, documents);
        using var directory = new TempDirectory();
        string[] copy = ["-Xq", "-o", directory["out"], "-c", "set jit = off", "-c", $"copy ({Query}) to stdout", database.Url];
        var psql = new Contender("psql, the same SQL to a file", documents, () => Measurement.OfAsync(PostgresServer.Tool("psql"), copy));
        await Comparison.RunAsync($"First build of {documents:N0} documents", runs, psql, FirstBuild(database, documents));
        await LatencyAsync(database, documents);
    }

    public static async Task MemoryAsync(PostgresServer server, long documents)
    {
        var database = await CreateAsync(server, documents);
        await Comparison.RunAsync($"First build of {documents:N0} documents", runs: 1, FirstBuild(database, documents));
    }

    private static async Task<TestDatabase> CreateAsync(PostgresServer server, long products)
    {
        var database = await server.CreateDatabaseAsync();
        await database.ExecuteAsync(
            "create table countries as select 'c' || g code, 'Country ' || g as name from generate_series(0, 49) g",
            "create table brands as select g id, 'c' || g % 50 country_code, 'Brand ' || g as name from generate_series(0, 999) g",
            "create table tags as select g id, 'tag' || g as name from generate_series(0, 499) g",
            "create table products as select g id, g % 1000 brand_id, 'Product ' || g as name, md5(g::text) description, true published"
                + $" from generate_series(0, {products - 1}) g",
            "create table variants as select g id, g / 3 product_id, 'SKU-' || g sku, g % 9000 / 100.0::numeric(9, 2) price"
                + $" from generate_series(0, {products * 3 - 1}) g",
            $"create table product_tags as select g / 2 product_id, g % 500 tag_id from generate_series(0, {products * 2 - 1}) g",
            "alter table countries add primary key (code)",
            "alter table tags add primary key (id)",
            "alter table brands add primary key (id), add foreign key (country_code) references countries",
            "alter table products add primary key (id), add foreign key (brand_id) references brands",
            "alter table variants add primary key (id), add foreign key (product_id) references products, replica identity full",
            "alter table product_tags add primary key (product_id, tag_id), add foreign key (product_id) references products,"
                + " add foreign key (tag_id) references tags",
            "create index on brands (country_code); create index on products (brand_id)",
            "create index on variants (product_id); create index on product_tags (tag_id)",
            "vacuum analyze",
            "checkpoint");
        return database;
    }

    private static void Configure(CdcProgram cdc, TestDatabase database, string type, string snapshot) => cdc.Configure(new
    {
        source = new { connection = database.Url, snapshot },
        documents = new[] { JsonNode.Parse(Definition) },
        sinks = new[] { new { type, path = "out", tables = (string[])["documents.catalog"] } },
    });

    private static Contender FirstBuild(TestDatabase database, long documents) => new("cdc to a file", documents, async () =>
    {
        using var cdc = new CdcProgram();
        Configure(cdc, database, "file", snapshot: "initial");
        var result = await Measurement.OfAsync(cdc.Executable, "run", "--until-caught-up", "--config", cdc.ConfigPath);
        await cdc.RunAsync("teardown", "--yes");
        var written = Directory.GetFiles(cdc.Directory.Root, "out*").Sum(file => File.ReadLines(file).LongCount());
        return written == documents ? result : throw new InvalidOperationException($"The file has {written} documents.");
    });

    /// <summary>Each commit writes its time into a variant of another product. A reader polls the index for the oldest ones.</summary>
    private static async Task LatencyAsync(TestDatabase database, long documents)
    {
        using var cdc = new CdcProgram();
        Configure(cdc, database, "sqlite", snapshot: "never");
        await database.ExecuteAsync("create sequence turn");
        await File.WriteAllTextAsync(
            cdc.Directory["change.sql"],
            "update variants set sku = 'at' || (extract(epoch from clock_timestamp()) * 1e6)::bigint || ';'"
            + $" where id = (select nextval('turn') % {documents} * 3)");
        var commits = (int)Math.Min(CommitsPerSecond * Seconds, documents / 4 * 4);
        List<double> delays;
        var clock = new Stopwatch();
        using (var service = cdc.Start("run"))
        {
            await service.LoggedAsync("Streaming");
            var seen = Task.Factory.StartNew(() => Delays(cdc.Directory["out"], commits), TaskCreationOptions.LongRunning);
            clock.Start();
            await database.PgbenchAsync(
                "-n", "-M", "prepared", "-c", "4", "-R", $"{CommitsPerSecond}", "-t", $"{commits / 4}", "-f", cdc.Directory["change.sql"]);
            clock.Stop();
            delays = [.. (await seen.InTime()).Skip(Math.Min(WarmUp, commits / 2)).Order()];
        }

        await cdc.RunAsync("teardown", "--yes");
        var rate = commits / clock.Elapsed.TotalSeconds;
        Console.WriteLine($"\nFrom a child's change until a reader of the SQLite index sees it, at {rate:N0}"
            + $" commits a second: p50 {delays[delays.Count / 2]:0} ms, p99 {delays[delays.Count * 99 / 100]:0} ms");
    }

    private static List<double> Delays(string path, int count)
    {
        using var index = new SqliteConnection($"Data Source={path};Pooling=false;Mode=ReadOnly");
        index.Open();
        var delays = new List<double>();
        for (var last = 0L; delays.Count < count; Thread.Sleep(5))
        {
            using var query = new SqliteCommand($"select rowid, row from documents where rowid > {last} order by rowid", index);
            using var rows = query.ExecuteReader();
            while (rows.Read())
            {
                last = rows.GetInt64(0);
                var microseconds = long.Parse(rows.GetString(1).Split("\"sku\":\"at")[1].AsSpan(0, 16));
                delays.Add((DateTime.UtcNow - DateTime.UnixEpoch.AddTicks(10 * microseconds)).TotalMilliseconds);
            }
        }

        return delays;
    }
}
