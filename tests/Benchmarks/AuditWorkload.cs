using System.Security.Cryptography;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>What an audit log costs to write, and how a question's time grows with the log.</summary>
internal static class AuditWorkload
{
    private const int SmallLog = 100_000, Questions = 9;

    public static Task WriteAsync(Backlog backlog, int runs) => Comparison.RunAsync(
        $"Backlog of {backlog.Rows:N0} inserts to an audit log",
        runs,
        backlog.Cdc("cdc to a file", Output.File()),
        backlog.Cdc("audit files", Output.Audit),
        backlog.Cdc("audit files: erasable, signed, with retention", Full(key: null)),
        backlog.Cdc("the same with a key", Full("a secret")));

    /// <summary>Each question asks for another row. The logs are of a snapshot, and the row's record must be in the answer.</summary>
    public static async Task HistoryAsync(PostgresServer server, long records, bool isTable)
    {
        using var small = await FillAsync(server, SmallLog, isTable);
        using var large = await FillAsync(server, records, isTable);
        var random = new Random(1);
        var times = new[] { new List<double>(), [] };
        for (var question = 0; question < Questions; question++)
        {
            times[0].Add(await AskAsync(small, random.NextInt64(1, SmallLog)));
            times[1].Add(await AskAsync(large, random.NextInt64(1, records)));
        }

        var medians = Array.ConvertAll(times, Comparison.Median);
        Console.WriteLine($"\nOne row's history in {(isTable ? "a table" : "files")}, median of {Questions}: "
            + $"{medians[0]:0.00} s at {SmallLog:N0} records, {medians[1]:0.00} s at {records:N0}, ratio {medians[1] / medians[0]:0.00}");
    }

    private static async Task<CdcProgram> FillAsync(PostgresServer server, long records, bool isTable)
    {
        var database = await server.CreateDatabaseAsync();
        await database.ExecuteAsync(
            $"create table items as select id, 'note ' || id note from generate_series(1, {records}) id",
            "alter table items add primary key (id)");
        var cdc = new CdcProgram();
        var connection = isTable ? database.Url : null;
        var sink = new { type = "audit", directory = isTable ? null : "audit", connection, erasable = true };
        cdc.Configure(new { source = new { connection = database.Url, slot = database.Name }, sinks = new[] { sink } });
        var run = await Measurement.OfAsync(cdc.Executable, "run", "--until-caught-up", "--config", cdc.ConfigPath);
        await Console.Error.WriteLineAsync($"  {records:N0} records were written in {run.Seconds:0.0} s, with {run.PeakMegabytes:0} MB");
        await database.DropSlotAsync(database.Name);
        await database.ExecuteAsync("analyze", "checkpoint");
        return cdc;
    }

    /// <summary>The command exits 1 if it finds no record, and that fails the measurement.</summary>
    private static async Task<double> AskAsync(CdcProgram cdc, long id) =>
        (await Measurement.OfAsync(cdc.Executable, "audit", "history", "items", $"{id}", "--config", cdc.ConfigPath)).Seconds;

    private static Output Full(string? key) => new(
        async to =>
        {
            using var signer = ECDsa.Create(ECCurve.NamedCurves.nistP256);
            await File.WriteAllTextAsync(to.Directory["audit.pem"], signer.ExportPkcs8PrivateKeyPem());
            var checkpoints = new { privateKey = "audit.pem", file = "checkpoints.jsonl" };
            return new { name = "audit", type = "audit", directory = "audit", erasable = true, retention = "7y", key, checkpoints };
        },
        to => Output.Audit.Count(to) - File.ReadLines(to.Directory["checkpoints.jsonl"]).Count());
}
