using CdcService.Replication;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>A sink that makes a Kafka sink's records, with that sink's own code, and keeps them in memory.</summary>
internal sealed class Renderer(KafkaSinkOptions options, SchemaBook schemas) : ISink
{
    private readonly RecordMaker _maker = new(options, schemas);
    private readonly List<RawRecord> _records = [];
    private long _bytes;

    public int Count => _records.Count;

    public bool IsFull => Volatile.Read(ref _bytes) > RawRecord.MostBytes;

    /// <summary>
    /// Registers this sink for the same changes as the real one. Its heartbeat and its dead letters are not carried over, since
    /// both write.
    /// </summary>
    public SinkRegistration StandIn(SinkRegistration real)
    {
        var sink = new SinkRegistration(real.Name, _ => new(this))
        {
            Tables = real.Tables,
            Format = real.Format,
            Unchanged = real.Unchanged,
            WhyRefused = real.WhyRefused,
        };
        sink.Rules.SkippedOperations.UnionWith(real.Rules.SkippedOperations);
        sink.Rules.SkippedOrigins.AddRange(real.Rules.SkippedOrigins);
        sink.Rules.Messages = real.Rules.Messages;
        sink.Rules.Tables.AddRange(real.Rules.Tables);
        return sink;
    }

    /// <summary>Returns the records of the whole transactions that committed before <paramref name="end"/>.</summary>
    public List<RawRecord> Before(Lsn end)
    {
        // The transaction that filled the memory may be incomplete.
        var limit = IsFull && _records[^1].CommitLsn < end ? _records[^1].CommitLsn : end;

        // A message outside a transaction has the position at which it ends.
        return _records.FindAll(record => record.CommitLsn < limit || (record.Xid is null && record.CommitLsn == limit));
    }

    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (IsFull)
            return new(Acknowledgement.Now);

        // Nothing is kept until the whole batch is made, because a batch that fails comes again.
        var made = new List<KafkaRecord>();
        foreach (var change in batch.Where(change => change.Operation != Operation.Read))
            _maker.Add(change, made);
        foreach (var record in made.ConvertAll(Copy))
        {
            _records.Add(record);
            Interlocked.Add(ref _bytes, record.Size);
        }

        return new(Acknowledgement.Now);
    }

    public ValueTask DisposeAsync() => default;

    private static RawRecord Copy(KafkaRecord record)
    {
        var isTombstone = record.Value.Equals(default);
        return new RawRecord(record.Topic, record.Key, isTombstone ? null : record.Value.ToArray(), record.Headers)
        {
            Partition = record.Partition,
            Table = record.Cause.Table,
            CommitLsn = record.Cause.Position.Lsn,
            Xid = record.Cause.Transaction?.Xid,
        };
    }
}
