using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Kafka's transactions, with the position in the first partition of a compacted topic that only this producer writes.</summary>
internal sealed class KafkaTransactions : ITransactionalLog
{
    private static readonly TimeSpan Step = TimeSpan.FromSeconds(1);

    private readonly KafkaSinkOptions _options;
    private readonly KafkaLog _log;
    private KafkaProducer? _producer;
    private string _id;
    private string _positionTopic;
    private bool _isOpen;

    /// <exception cref="CdcException">The options are wrong.</exception>
    public KafkaTransactions(KafkaSinkOptions options, KafkaLog log)
    {
        _options = options;
        _log = log;
        _id = options.TransactionalId!;
        _positionTopic = TransactionalIds.TopicOf(_id);
        if (!options.HasDefaultId)
            _producer = new KafkaProducer(options, _id, log);
    }

    public TimeSpan Timeout => ProducerSettings.TransactionTimeout(_options);

    public async Task<byte[]?> TakeOverAsync(Task<History> history, CancellationToken cancellationToken)
    {
        using var reader = new PositionReader(_options, _log);
        var ids = _options.HasDefaultId ? await ChooseIdAsync(reader, history, cancellationToken) : null;
        _producer ??= new KafkaProducer(_options, _id, _log);
        await _producer.Topics.EnsureAsync(TopicPlan.OfPosition(_positionTopic, _options), cancellationToken);

        // InitTransactions returns once the earlier producer's last transaction has ended, so the topic has nothing undecided.
        await RepeatAsync(_producer.Client.InitTransactions, cancellationToken);
        var last = await Task.Run(() => reader.ReadLast(_positionTopic, _ => true, cancellationToken), cancellationToken);
        if (last is null)
            return _id == ids?.Own ? await Task.Run(ids.LeftUnderStem, cancellationToken) : null;
        _ = WarnIfForeignAsync(last, history);
        if (ids is null || _id == ids.Own || StoredPosition.IsOf(await history, last))
            return last;
        throw new IOException($"Another pipeline has just taken the transactional id {_id}, so this one moves to {ids.Own}");
    }

    public async Task CommitAsync(List<KafkaRecord> records, KafkaRecord position, CancellationToken cancellationToken)
    {
        var producer = _producer!;
        await producer.PrepareAsync(records, cancellationToken);
        await RepeatAsync(_ => producer.Client.BeginTransaction(), cancellationToken);
        _isOpen = true;
        var positionRecord = position with { Topic = _positionTopic, Partition = 0 };
        var delivered = await producer.SendAsync([.. records, positionRecord], cancellationToken);
        await delivered.WaitAsync(cancellationToken);
        await RepeatAsync(producer.Client.CommitTransaction, cancellationToken);
        _isOpen = false;
    }

    public async ValueTask DisposeAsync()
    {
        if (_producer is null)
            return;
        try
        {
            if (_isOpen)
                _producer.Client.AbortTransaction(Step);
        }
        catch (KafkaException)
        {
            // The next producer aborts it, or else the broker does when it times out.
        }

        await _producer.DisposeAsync();
    }

    private async Task<TransactionalIds> ChooseIdAsync(PositionReader reader, Task<History> history, CancellationToken cancellationToken)
    {
        var ours = await history.WaitAsync(cancellationToken);
        var topics = await reader.Admin.ListAsync(cancellationToken);
        var ids = new TransactionalIds(_id, ours, topics.Keys, (topic, isWanted) => reader.ReadLast(topic, isWanted, cancellationToken));
        _id = await Task.Run(ids.Choose, cancellationToken);
        _positionTopic = TransactionalIds.TopicOf(_id);
        return ids;
    }

    /// <summary>The pipeline stops at a position that is not its own, but does not know which setting led there.</summary>
    private async Task WarnIfForeignAsync(byte[] last, Task<History> history)
    {
        if (!_options.HasDefaultId && !StoredPosition.IsOf(await history, last))
            _log.Warn(TransactionCheck.Foreign(_id));
    }

    /// <summary>Repeats a blocking call of the transaction API. Made again after a timeout, such a call resumes where it was.</summary>
    private async Task RepeatAsync(Action<TimeSpan> call, CancellationToken cancellationToken)
    {
        for (var tries = 1; ; tries++)
        {
            try
            {
                await Task.Run(() => call(Step), cancellationToken);
                return;
            }
            catch (KafkaRetriableException e) when (tries < 60)
            {
                if (tries >= 10)
                    _log.Waiting($"the transaction coordinator is not ready: {KafkaAdvice.Explain(e.Error, topic: null, _id)}");
                await Task.Delay(20, cancellationToken);
            }
            catch (KafkaException e)
            {
                throw await _producer!.Failures.CauseAsync(e.Error);
            }
        }
    }
}
