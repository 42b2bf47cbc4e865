using System.Text.Json.Nodes;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Status;
using CdcService.Sinks;

namespace CdcService.Tests;

public sealed class RandomMigrationTests
{
    private const int Rounds = 6, StepsPerRound = 8;

    public static TheoryData<int> Seeds => [.. Enumerable.Range(1 + Setting("CDC_TEST_SEED", 0), Setting("CDC_TEST_SEEDS", 3))];

    /// <summary>
    /// Of every three seeds, one uses the event trigger and one a publication of all tables.
    /// The rounds take turns at migrating while cdc is running, lagging and stopped.
    /// </summary>
    [Theory]
    [MemberData(nameof(Seeds))]
    public async Task After_any_migration_each_sink_equals_the_tables_or_a_backfill_is_said_to_be_due(int seed)
    {
        await using var rig = await Rig.CreateAsync(RandomMigrations.Schema);
        rig.Options.Source.DdlTrigger = seed % 3 == 1;
        rig.Options.Source.PollInterval = TimeSpan.FromMilliseconds(50);
        rig.Options.DetachAfter = TimeSpan.FromHours(1);
        rig.Options.Sinks[0].BufferBytes = 1;
        rig.Options.Sinks.Add(rig.Sqlite());
        rig.Options.Sinks.Add(BuiltInSinks.File("copy", rig.Cdc.Directory["changes.jsonl"]));
        await rig.Db.ExecuteAsync(seed % 3 == 2 ? "create publication cdc for all tables with (publish_via_partition_root)" : "");
        await rig.CatchUpAsync();
        await using var connection = await rig.Db.OpenAsync();
        var migrations = new RandomMigrations(connection, new Random(seed));

        for (var round = 0; round < Rounds; round++)
        {
            migrations.History.Add($"-- round {round}");
            var isRunning = round % 3 != 2;
            var isLagging = round % 3 == 1;
            if (isRunning)
                await rig.StartAsync();
            if (isLagging)
                rig.Sink.Withhold();
            for (var step = 0; step < StepsPerRound; step++)
                await migrations.StepAsync();
            rig.Sink.Release();
            if (isRunning)
                await rig.StopAsync();
            await rig.CatchUpAsync();
            var difference = await DifferenceAsync(rig);
            Assert.True(difference is null, $"{difference}\n{string.Join(";\n", migrations.History)}");
        }

        Assert.InRange(migrations.Applied, Rounds * StepsPerRound / 3, int.MaxValue);
        Assert.True(!rig.Options.Source.DdlTrigger || migrations.RefusedWrites == 0, string.Join(";\n", migrations.History));
    }

    private static int Setting(string name, int otherwise) => int.Parse(Environment.GetEnvironmentVariable(name) ?? $"{otherwise}");

    private static async Task<string?> DifferenceAsync(Rig rig)
    {
        // The test acts as an operator who does what the status says. Only two things may be left to the operator:
        // a lost partition, and a table name that is gone but still has rows in a sink that cannot be read back.
        var status = await StoredStatus.ReadAsync(rig.Options, default);
        var due = status.BackfillsDue.Where(entry => entry.Value.Contains("cdc backfill")).ToList();
        var needless = due.Find(entry => !entry.Value.Contains("partition") && !entry.Value.Contains("no table has this name"));
        if (needless.Key is not null)
            return $"{needless} should have been put right without the operator";
        foreach (var (name, _) in due)
            await rig.BackfillAsync(name, truncate: true);
        if (due.Count > 0)
            await rig.CatchUpAsync();

        var passedOver = (await StoredStatus.ReadAsync(rig.Options, default)).Sinks.Single(sink => sink.Name == "index").PassedOver;
        await using var database = await SourceDatabase.ConnectAsync(rig.Db.Url, default);
        var publications = await new Publications(rig.Options.Source, new WarningLog(rig.Log)).FindAsync(database, default);
        var tables = await PublishedTableReader.ListAsync(database, publications!, default);
        var listedByServer = await rig.Db.ColumnAsync<string>(
            "select format('%s.%s', schemaname, tablename) collate \"C\" from pg_publication_tables order by 1");
        Assert.Equal(listedByServer, tables.Select(table => table.ToString()));

        var stored = SqliteIndex
            .Run(rig.Cdc.Directory["search.db"], "select json_array(schema_name || '.' || table_name, row) from documents")
            .Select(row => JsonNode.Parse(row)!);
        var file = Fold.Of(rig.Cdc.Lines().Select(Qualified));
        var custom = Fold.Of(rig.Sink.Lines.Select(Qualified));
        var sinks = new Dictionary<string, ILookup<string, string>>
        {
            ["index"] = stored.ToLookup(row => (string)row[0]!, row => (string)row[1]!),
            ["copy"] = RowsByTable(file),
            ["main"] = RowsByTable(custom),
        };
        var existing = await rig.Db.ColumnAsync<string>(
            "select format('%s.%s', relnamespace::regnamespace, relname) from pg_class "
            + "where relkind in ('r', 'p') and not relispartition");
        existing.AddRange(tables.Select(table => table.ToString()));
        var unlogged = await rig.Db.ColumnAsync<uint>("select oid from pg_class where relpersistence = 'u'");
        foreach (var (sink, rows) in sinks)
        {
            if (rows.FirstOrDefault(table => !existing.Contains(table.Key)) is { } leftover)
                return $"{sink} has rows under {leftover.Key}, which is gone";

            // The other tables are not compared, because the log has said that they cannot be captured whole.
            var capturedWhole = tables.Where(table =>
                table.PublishesUpdates
                && !table.Leaves.Any(leaf => unlogged.Contains(leaf.Oid))
                && !(sink == "index" && passedOver.ContainsKey(table.QuotedName())));
            foreach (var table in capturedWhole)
            {
                var columns = string.Join(", ", table.Columns.Select(column => column.Name));
                var query = $"select {columns} from {(table.IsPartitioned() ? "" : "only ")}{table}";
                var expected = WithoutNulls(await rig.Db.ColumnAsync<string>($"select to_json(whole)::text from ({query}) whole"));
                var actual = WithoutNulls(rows[table.ToString()]);
                if (!expected.SequenceEqual(actual))
                {
                    var missing = string.Join(' ', expected.Except(actual).Take(3));
                    var extra = string.Join(' ', actual.Except(expected).Take(3));
                    return $"{table} differs in {sink}. Missing: {missing}. Extra: {extra}";
                }
            }
        }

        return null;
    }

    private static ILookup<string, string> RowsByTable(Fold fold) => fold.Tables
        .SelectMany(fold.Rows, (table, row) => (table, row))
        .ToLookup(pair => pair.table, pair => pair.row);

    private static string Qualified(string line)
    {
        var change = JsonNode.Parse(line)!;
        change["table"] = $"{change["schema"]}.{change["table"]}";
        return change.ToJsonString();
    }

    /// <summary>A column that is added without a default sends no events, so a missing column counts as NULL.</summary>
    private static List<string> WithoutNulls(IEnumerable<string> rows) =>
        [.. rows.Select(RowWithoutNulls).Order(StringComparer.Ordinal)];

    private static string RowWithoutNulls(string row)
    {
        var columns = JsonNode.Parse(row)!.AsObject()
            .Where(column => column.Value is not null)
            .Select(column => KeyValuePair.Create(column.Key, (JsonNode?)column.Value!.DeepClone()));
        return Fold.Canonical(new JsonObject(columns));
    }
}
