using Npgsql;

namespace CdcService.Tests;

public sealed class ConvergenceTests
{
    private const string Large = "repeat(md5(random()::text), 80)";

    private static readonly string[] Tables = ["keyed", "recreated", "pairs", "bag", "log", "parted"];

    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    public async Task Random_writes_and_ddl_against_snapshots_backfills_and_kill_9_fold_to_the_tables(int seed)
    {
        seed += int.Parse(Environment.GetEnvironmentVariable("CDC_TEST_SEED") ?? "0");
        var random = new Random(seed);
        await using var rig = await Rig.OnOwnServerAsync($"""
            select setseed({seed % 1000} / 1000.0);
            {CreateKeyed("keyed")}; insert into keyed select g, 0, {Large} from generate_series(1, 1500) g;
            {CreateKeyed("recreated")}; insert into recreated select g, 0 from generate_series(1, 500) g;
            create table pairs (id int, tag uuid, n int, primary key (tag, id));
            insert into pairs select g, md5(g::text)::uuid, 0 from generate_series(1, 1500) g;
            create table bag (id int, n int); alter table bag replica identity full;
            insert into bag select g % 300, 0 from generate_series(1, 600) g;
            create table log (id int, n int); insert into log select g % 9, 0 from generate_series(1, 600) g;
            create table parted (id int primary key, n int) partition by range (id);
            create table parted_low partition of parted for values from (minvalue) to (0);
            create table parted_high partition of parted for values from (0) to (10000);
            insert into parted select g, 0 from generate_series(1, 1500) g
            """);
        rig.Options.Source.SnapshotRowsPerSecond = 3000;
        rig.ConfigureProgram();
        rig.Options.Sinks[0] = rig.Sink.Register("copy");
        await using var writer = await rig.Db.OpenAsync();

        for (var life = 0; life < 7; life++)
        {
            using var service = rig.Cdc.Start("run");
            var moment = Written() + random.Next(1, 3_000_000);
            for (var step = 0; step < 600 && (step < 150 || Written() < moment); step++)
            {
                await WriteAsync(writer, random);
                if (step % 150 == 75)
                    await DisturbAsync(rig, random, (life * 100) + (step / 150));
            }

            Assert.False(service.HasExited, service.Errors);
            service.Send(PosixSignalNumber.Kill);
            await service.ExitAsync();
            TestContext.Current.TestOutputHelper!.WriteLine(service.Errors);
        }

        rig.Options.Source.SnapshotRowsPerSecond = 0;
        rig.ConfigureProgram();
        TestContext.Current.TestOutputHelper!.WriteLine(await rig.Cdc.CatchUpAsync());
        var fold = Fold.Of(rig.Cdc.Lines());
        foreach (var table in Tables)
            Assert.Null(await fold.DifferenceAsync(rig.Db, table));

        long Written() => new FileInfo(rig.Cdc.Directory["changes.jsonl"]) is { Exists: true } file ? file.Length : 0;
    }

    private static string CreateKeyed(string name) =>
        $"create table {name} (id int primary key, n int, body text); alter table {name} alter body set storage external";

    private static async Task WriteAsync(NpgsqlConnection writer, Random random)
    {
        var table = Tables[random.Next(Tables.Length)];
        var id = random.Next(1, 1600);
        var insert = table == "pairs"
            ? $"insert into pairs (id, tag) values ({id}, md5('{id}')::uuid)"
            : $"insert into {table} (id) values ({id})";
        var statement = (table == "log" ? 0 : random.Next(8)) switch
        {
            0 or 1 => $"{insert} on conflict do nothing",
            2 => $"delete from {table} where abs(id) = {id}",
            3 => $"update {table} set id = -id where id = {id} and not exists (select from {table} where id = -{id})",
            4 when table == "keyed" => $"update keyed set body = {Large} where abs(id) = {id}",
            _ => $"update {table} set n = {random.Next(100)} where abs(id) = {id}",
        };

        // The sleep is the load's pace, and also keeps transactions open across snapshots.
        await writer.RunAsync($"{statement}; select pg_sleep(0.002)");
    }

    private static async Task DisturbAsync(Rig rig, Random random, int serial)
    {
        var table = Tables[random.Next(Tables.Length)];
        switch (random.Next(9))
        {
            case 0:
                await rig.Db.ExecuteAsync($"alter table {table} add c{serial} int default {serial}");
                break;
            case 1:
                var type = random.Next(2) == 0 ? "text" : "int";
                await rig.Db.ExecuteAsync($"alter table {table} alter n type {type} using n::int + 1");
                break;
            case 2:
                await rig.Db.ExecuteAsync($"vacuum full {table}");
                break;
            case 3:
                await rig.Db.ExecuteAsync(
                    $"drop table recreated; {CreateKeyed("recreated")}; insert into recreated select generate_series(1, {serial})");
                break;
            case 4:
                var first = 10000 + (serial * 100);
                await rig.Db.ExecuteAsync(
                    $"create table p{serial} (like parted including defaults); "
                        + $"insert into p{serial} (id) select generate_series({first}, {first + 50})",
                    $"alter table parted attach partition p{serial} for values from ({first}) to ({first + 100})");
                break;
            case 5:
                var rows = table == "pairs" ? "(id, tag) select g, md5(g::text)::uuid" : "(id) select g";
                await rig.Db.ExecuteAsync($"truncate {table}; insert into {table} {rows} from generate_series(1, 700) g");
                break;
            default:
                await rig.BackfillAsync(table, truncate: random.Next(2) == 0);
                break;
        }
    }
}
