namespace CdcService.Replication;

/// <summary>Warns while the slot holds so much WAL that the server's disk, or the slot itself, is at risk.</summary>
internal sealed class RetentionWatch(RunContext run, SourceDatabase database)
{
    private static readonly TimeSpan Repeat = TimeSpan.FromMinutes(1);

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var source = run.Options.Source;
        while (true)
        {
            var slots = await MeasureAsync(cancellationToken);
            var risk = slots switch
            {
                [var (retained, limit)] when limit >= 0 && retained > limit / 4 * 3 => $"At max_slot_wal_keep_size ({limit >> 20} MB) the server gives the slot up, and changes are lost",
                [var (retained, _)] when retained > source.RetainedWalWarningBytes => "It fills the server's disk until every sink has acknowledged it",
                _ => null,
            };
            if (risk is not null)
                run.Logger.WalRetained(source.Slot, slots[0].Retained >> 20, risk, run.Checkpointer.State!.Checkpoints.MinBy(sink => sink.Value.Resume).Key);
            await Task.Delay(risk is null ? source.PollInterval : Repeat, cancellationToken);
        }
    }

    private async Task<List<(long Retained, long Limit)>> MeasureAsync(CancellationToken cancellationToken)
    {
        try
        {
            return await database.QueryAsync(
                $"""
                select pg_wal_lsn_diff({SourceDatabase.WalEndSql}, restart_lsn)::int8, pg_size_bytes(current_setting('max_slot_wal_keep_size'))
                from pg_replication_slots where slot_name = $1 and restart_lsn is not null
                """,
                [run.Options.Source.Slot], row => (row.GetInt64(0), row.GetInt64(1)), cancellationToken);
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e))
        {
            return [];
        }
    }
}
