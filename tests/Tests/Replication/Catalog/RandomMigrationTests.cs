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

    /// <summary>Of three seeds, one has the event trigger and one a publication of all tables. The rounds find cdc running, lagging and stopped in turn.</summary>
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
            var (isRunning, isLagging) = (round % 3 != 2, round % 3 == 1);
            await (isRunning ? rig.StartAsync() : Task.CompletedTask);
            if (isLagging)
                rig.Sink.Withhold();
            for (var step = 0; step < StepsPerRound; step++)
                await migrations.StepAsync();
            rig.Sink.Release();
            await (isRunning ? rig.StopAsync() : Task.CompletedTask);
            await rig.CatchUpAsync();
            Assert.True(await DifferenceAsync(rig) is var difference && difference is null, $"{difference}\n{string.Join(";\n", migrations.History)}");
        }

        Assert.InRange(migrations.Applied, Rounds * StepsPerRound / 3, int.MaxValue);
        Assert.True(!rig.Options.Source.DdlTrigger || migrations.RefusedWrites == 0, string.Join(";\n", migrations.History));
    }

    private static int Setting(string name, int otherwise) => int.Parse(Environment.GetEnvironmentVariable(name) ?? $"{otherwise}");

    private static async Task<string?> DifferenceAsync(Rig rig)
    {
        // The operator does what the status says. Only a lost partition, or a name that is gone from a sink that cannot be read, may be left to one.
        var due = (await StoredStatus.ReadAsync(rig.Options, default)).BackfillsDue.Where(entry => entry.Value.Contains("cdc backfill")).ToList();
        if (due.Find(entry => !entry.Value.Contains("partition") && !entry.Value.Contains("no table has this name")) is { Key: not null } needless)
            return $"{needless} should have been put right without the operator";
        foreach (var (name, _) in due)
            await rig.BackfillAsync(name, truncate: true);
        await (due.Count > 0 ? rig.CatchUpAsync() : Task.CompletedTask);

        var passedOver = (await StoredStatus.ReadAsync(rig.Options, default)).Sinks.Single(sink => sink.Name == "index").PassedOver;
        await using var database = await SourceDatabase.ConnectAsync(rig.Db.Url, default);
        var tables = await PublishedTableReader.ListAsync(database, (await new Publications(rig.Options.Source, new WarningLog(rig.Log)).FindAsync(database, default))!, default);
        Assert.Equal(await rig.Db.ColumnAsync<string>("select format('%s.%s', schemaname, tablename) collate \"C\" from pg_publication_tables order by 1"), tables.Select(table => table.ToString()));

        var stored = SqliteIndex.Run(rig.Cdc.Directory["search.db"], "select json_array(schema_name || '.' || table_name, row) from documents").Select(row => JsonNode.Parse(row)!);
        var (file, custom) = (Fold.Of(rig.Cdc.Lines().Select(Qualified)), Fold.Of(rig.Sink.Lines.Select(Qualified)));
        var sinks = new Dictionary<string, ILookup<string, string>>
        {
            ["index"] = stored.ToLookup(row => (string)row[0]!, row => (string)row[1]!),
            ["copy"] = file.Tables.SelectMany(file.Rows, (table, row) => (table, row)).ToLookup(pair => pair.table, pair => pair.row),
            ["main"] = custom.Tables.SelectMany(custom.Rows, (table, row) => (table, row)).ToLookup(pair => pair.table, pair => pair.row),
        };
        var existing = await rig.Db.ColumnAsync<string>("select format('%s.%s', relnamespace::regnamespace, relname) from pg_class where relkind in ('r', 'p') and not relispartition");
        existing.AddRange(tables.Select(table => table.ToString()));
        var unlogged = await rig.Db.ColumnAsync<uint>("select oid from pg_class where relpersistence = 'u'");
        foreach (var (sink, rows) in sinks)
        {
            if (rows.FirstOrDefault(table => !existing.Contains(table.Key)) is { } leftover)
                return $"{sink} has rows under {leftover.Key}, which is gone";

            // The log has said that the others cannot be captured whole.
            foreach (var table in tables.Where(table => table.PublishesUpdates && !table.Leaves.Any(leaf => unlogged.Contains(leaf.Oid)) && !(sink == "index" && passedOver.ContainsKey(table.QuotedName()))))
            {
                var query = $"select {string.Join(", ", table.Columns.Select(column => column.Name))} from {(table.IsPartitioned() ? "" : "only ")}{table}";
                var expected = WithoutNulls(await rig.Db.ColumnAsync<string>($"select to_json(whole)::text from ({query}) whole"));
                if (WithoutNulls(rows[table.ToString()]) is var actual && !expected.SequenceEqual(actual))
                    return $"{table} differs in {sink}. Missing: {string.Join(' ', expected.Except(actual).Take(3))}. Extra: {string.Join(' ', actual.Except(expected).Take(3))}";
            }
        }

        return null;
    }

    private static string Qualified(string line)
    {
        var change = JsonNode.Parse(line)!;
        change["table"] = $"{change["schema"]}.{change["table"]}";
        return change.ToJsonString();
    }

    /// <summary>A column that is added without a default sends no events, so a missing column counts as NULL.</summary>
    private static List<string> WithoutNulls(IEnumerable<string> rows) =>
    [
        .. rows.Select(row => Fold.Canonical(new JsonObject(JsonNode.Parse(row)!.AsObject().Where(column => column.Value is not null).Select(column => KeyValuePair.Create(column.Key, (JsonNode?)column.Value!.DeepClone())))))
            .Order(StringComparer.Ordinal),
    ];
}
