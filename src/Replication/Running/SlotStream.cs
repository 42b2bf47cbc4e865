namespace CdcService.Replication;

/// <summary>One started stream with all that reads, watches and confirms it: the slot's own, or a copy's for a sink that catches up.</summary>
internal sealed class SlotStream : IDisposable
{
    private readonly SourceDatabase _database;
    private readonly TransactionAssembler _assembler;
    private readonly ReplicationStream _stream;
    private readonly BufferFiller _filler;
    private readonly ConnectionWatchdog _watchdog;

    public SlotStream(RunContext run, SourceDatabase database, ReplicationClient client, string slot, PublicationSet publications, Dispatcher dispatcher, RecentCommits? sent)
    {
        var start = dispatcher.Restart();
        var stream = _stream = client.Start(slot, publications.Names, start.Resume, run.StreamsOpenTransactions);
        Start = start.Resume;
        _database = database;
        _assembler = new TransactionAssembler(run.Options.NewSpoolSpace(), start.Last, start.Resume);
        _filler = new BufferFiller(database, run.Options.Source.Slot, run.Checkpointer.Catalog, dispatcher, sent, start.Resume);
        _watchdog = new ConnectionWatchdog(database, stream, client.Pid, run.Options.Source.Timeout);
        Reader = new ChangeReader(stream, _assembler, _filler, dispatcher.Gate, run.Logger);
        Confirmer = new Confirmer(database, stream, slot, run.Checkpointer, run.Logger);
    }

    public Lsn Start { get; }

    public ChangeReader Reader { get; }

    public Confirmer Confirmer { get; }

    /// <summary>Runs <paramref name="main"/>, and ends it if the connection dies.</summary>
    public async Task RunAsync(Func<CancellationToken, Task> main, CancellationToken cancellationToken)
    {
        try
        {
            await TaskGroup.RunAsync(main, [Confirmer.RunAsync, _watchdog.RunAsync, token => SynchronousStandbys.WatchAsync(_database, token)], cancellationToken);
        }
        catch
        {
            _stream.Abort();
            throw;
        }
    }

    public void Dispose()
    {
        _filler.Dispose();
        _assembler.Dispose();
    }
}
