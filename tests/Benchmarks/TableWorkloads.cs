using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Workloads over the backlog's table, at its full size and at a tenth of it.</summary>
internal static class TableWorkloads
{
    public static Task SnapshotAsync(Backlog small, Backlog large, int runs)
    {
        var psql = new Contender(
            $"psql COPY, {large.Rows:N0} rows",
            large.Rows,
            () => Measurement.OfAsync(PostgresServer.Tool("psql"), "-Xq", "-o", "/dev/null", "-c", "copy orders to stdout", large.Url));
        return Comparison.RunAsync("Snapshot", runs, psql, Snapshot(large), Snapshot(small));

        static Contender Snapshot(Backlog table) => new($"cdc to a file, {table.Rows:N0} rows", table.Rows, async () =>
        {
            var result = await Published.DeliverAsync(new { connection = table.Url }, table.Rows, Output.File());
            await table.Database.DropSlotAsync("cdc");

            // With its mark left on the server, the next run would count as one that has lost its slot, and would also verify.
            await table.Database.ExecuteAsync("drop publication if exists cdc_slot_cdc");
            return result;
        });
    }

    public static async Task VerifyAsync(Backlog small, Backlog large, int runs)
    {
        using CdcProgram first = new(), second = new();
        var ofSmall = await VerifyAsync(first, small);
        var ofLarge = await VerifyAsync(second, large);
        await Comparison.RunAsync("cdc verify of a file sink", runs, ofSmall, ofLarge);
        await small.Database.DropSlotAsync(small.Database.Name);
        await large.Database.DropSlotAsync(large.Database.Name);

        static async Task<Contender> VerifyAsync(CdcProgram cdc, Backlog table)
        {
            await Published.DeliverAsync(cdc, new { connection = table.Url, slot = table.Database.Name }, table.Rows, Output.File());
            return new(
                $"{table.Rows:N0} rows",
                table.Rows,
                () => Measurement.OfAsync(cdc.Executable, "verify", "--config", cdc.ConfigPath));
        }
    }
}
