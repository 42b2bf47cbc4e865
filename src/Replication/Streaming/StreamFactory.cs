using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.State;
using CdcService.Replication.Transactions;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Streaming;

/// <summary>Opens the streams of one session: one on the slot itself, and one on a copy of it for each sink that catches up.</summary>
internal sealed class StreamFactory(
    SourceDatabase database, PublicationSet publications, PipelineOptions options, TableCatalog catalog, Checkpointer checkpointer,
    ILogger logger)
{
    /// <summary>Whether the server may send a large transaction before its commit.</summary>
    public required bool StreamsOpenTransactions { get; init; }

    public PublicationSet Publications => publications;

    /// <summary>Starts a stream at the checkpoint that all the dispatcher's routes have reached.</summary>
    public SlotStream Open(ReplicationClient client, string slot, Dispatcher dispatcher, RecentCommits? sent)
    {
        var start = dispatcher.Restart();
        var stream = client.Start(slot, publications.Names, start.Resume, StreamsOpenTransactions);
        var assembler = NewAssembler(start);
        var filler = NewFiller(start, dispatcher, sent);
        var watchdog = new ConnectionWatchdog(database, stream, client.Pid, options.Source.Timeout);
        return new SlotStream(database, stream, assembler, filler, watchdog)
        {
            Start = start.Resume,
            Reader = new ChangeReader(stream, assembler, filler, dispatcher.Gate, logger),
            Confirmer = new Confirmer(database, stream, slot, checkpointer, logger),
        };
    }

    public TransactionAssembler NewAssembler(Checkpoint start) => new(options.NewSpoolSpace(), start.Last, start.Resume);

    public BufferFiller NewFiller(Checkpoint start, Dispatcher dispatcher, RecentCommits? sent) =>
        new(database, options.Source.Slot, catalog, dispatcher, sent, start.Resume);
}
