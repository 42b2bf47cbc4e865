using CdcService.Sinks;
using CdcService.Sinks.Kafka;
using Confluent.Kafka;

namespace CdcService.Tests;

/// <summary>These always use the stand-in, since only it can be made to fail.</summary>
[Trait("Suite", "Once")]
public sealed class KafkaFaultTests : IDisposable
{
    private readonly KafkaCluster _kafka = KafkaCluster.StandIn(brokers: 1);

    private KafkaSinkOptions Options => field ??= new() { BootstrapServers = _kafka.BootstrapServers };

    public void Dispose() => _kafka.Dispose();

    [Fact]
    public async Task While_the_broker_is_down_nothing_is_confirmed_and_then_all_arrives_in_order()
    {
        await using var rig = await CreateAsync();
        rig.Options.Source.Connection += "?options=-c%20wal_sender_timeout%3D5s";
        using var reader = await TopicReader.CreateAsync(_kafka, 1, "cdc.public.items");
        _kafka.SetDown();
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("insert into items values (1)", "insert into items values (2)");
        await rig.ReceivedAsync(2);
        await rig.LoggedAsync("Changes wait until it answers");
        await rig.NextStatusUpdateAsync();
        Assert.True(await rig.ConfirmedAsync() <= rig.Sink.Changes[0].Position.Lsn);
        _kafka.SetUp();
        await rig.SettleAsync();

        Assert.Equal(rig.Sink.Lines, (await reader.ReadToEndAsync()).Select(record => record.Value));
    }

    [Theory]
    [InlineData(ErrorCode.NotEnoughReplicas, false)]
    [InlineData(ErrorCode.RequestTimedOut, false)]
    [InlineData(ErrorCode.TopicAuthorizationFailed, true)]
    [InlineData(ErrorCode.MsgSizeTooLarge, true)]
    public async Task A_failed_request_leaves_no_gap_and_no_reordering(ErrorCode error, bool needsNewProducer)
    {
        await using var rig = await CreateAsync();
        using var reader = await TopicReader.CreateAsync(_kafka, 1, "cdc.public.items");
        _kafka.FailProduceRequests(ErrorCode.NoError, error);

        await rig.CaptureAsync("insert into items select generate_series(1, 10000)");

        Assert.Equal(rig.Sink.Lines, (await reader.ReadToEndAsync()).Select(record => record.Value).Distinct());
        Assert.Equal(needsNewProducer, rig.Log.Count("The sink events failed") > 0);
    }

    [Fact]
    public async Task A_record_that_the_broker_refuses_even_alone_stops_the_sink()
    {
        await using var rig = await CreateAsync();
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (7)");
        _kafka.FailProduceRequests([.. Enumerable.Repeat(ErrorCode.MsgSizeTooLarge, 20)]);

        await rig.FailsAsync(CdcErrorKind.Failure, "public.items, key {\"id\":7}, has");
    }

    [Fact]
    public async Task No_record_overtakes_a_new_producers_first_request_to_a_partition_when_that_fails()
    {
        using var reader = await TopicReader.CreateAsync(_kafka, 1, "cdc.public.items");
        Options.Properties["batch.num.messages"] = "1";
        _kafka.SetRoundTrip(20);
        _kafka.FailProduceRequests(ErrorCode.NotLeaderForPartition);

        await using (var sink = new KafkaSink(Options))
            await sink.DeliverAsync(Synthetic.Inserts(1, 3));

        Assert.Equal(["{\"id\":1}", "{\"id\":2}", "{\"id\":3}"], (await reader.ReadToEndAsync()).Select(record => record.Key));
    }

    [Theory]
    [InlineData("linger.ms", "2")]
    [InlineData("queue.buffering.max.messages", "100")]
    [InlineData("batch.num.messages", "20")]
    public async Task Large_batches_that_wait_for_a_slow_broker_keep_their_order(string property, string value)
    {
        using var reader = await TopicReader.CreateAsync(_kafka, 1, "cdc.public.items");
        Options.Properties[property] = value;
        _kafka.SetRoundTrip(5);

        await using (var sink = new KafkaSink(Options))
        {
            var acknowledgements = new List<Task>();
            for (var first = 1; first < 3000; first += 1000)
                acknowledgements.Add((await sink.WriteAsync(Synthetic.Inserts(first, 1000), default)).Durable);
            await Task.WhenAll(acknowledgements).InTime();
        }

        var keys = (await reader.ReadToEndAsync()).Select(record => record.Key);
        Assert.Equal(Enumerable.Range(1, 3000).Select(id => $"{{\"id\":{id}}}"), keys);
    }

    [Fact]
    public async Task A_refusal_that_librdkafka_retries_by_itself_is_logged_with_the_brokers_reason()
    {
        var log = new TestLog();
        _kafka.FailProduceRequests([.. Enumerable.Repeat(ErrorCode.NotEnoughReplicas, 1000)]);
        Options.Properties["retry.backoff.max.ms"] = "100";
        await using var sink = new KafkaSink(Options, log);

        var delivering = sink.DeliverAsync(Synthetic.Inserts(1, 1));

        await Wait.Until(() => log.Count("Not enough in-sync replicas (topic cdc.public.items). Fewer replicas are in sync") > 0);
        _kafka.StopFailing(KafkaRequest.Produce);
        await delivering;
    }

    [Theory]
    [InlineData(KafkaRequest.Fetch, ErrorCode.TopicAuthorizationFailed, "position topic t.position: .* Grant the user Read")]
    [InlineData(KafkaRequest.InitProducerId, ErrorCode.TransactionalIdAuthorizationFailed, "Write on the transactional id t,")]
    [InlineData(KafkaRequest.AddPartitionsToTxn, ErrorCode.InvalidProducerIdMapping, "has forgotten the transactional id t")]
    [InlineData(KafkaRequest.AddPartitionsToTxn, ErrorCode.ProducerFenced, "its own transactionalId")]
    [InlineData(KafkaRequest.EndTxn, ErrorCode.ProducerFenced, "its own transactionalId")]
    public async Task A_transaction_that_is_refused_fails_with_the_cause_and_the_fix(KafkaRequest request, ErrorCode code, string expected)
    {
        Options.TransactionalId = "t";

        // Unlike a broker, the stand-in sends the partition's end with an error, which librdkafka drops if there is nothing to read.
        if (request == KafkaRequest.Fetch)
        {
            await using var earlier = new KafkaSink(Options);
            await earlier.DeliverAsync(Synthetic.Inserts(1, 1));
        }

        _kafka.FailRequests(request, code);
        await using var sink = new KafkaSink(Options);

        var error = await Assert.ThrowsAsync<KafkaException>(() => sink.DeliverAsync(Synthetic.Inserts(1, 1)));

        Assert.Matches(expected, error.Message);
    }

    [Fact]
    public async Task A_partition_whose_end_cannot_be_listed_is_named_with_the_cause()
    {
        await _kafka.CreateTopicAsync("t", 1);
        _kafka.FailRequests(KafkaRequest.ListOffsets, [.. Enumerable.Repeat(ErrorCode.TopicAuthorizationFailed, 10)]);

        var error = await Assert.ThrowsAnyAsync<Exception>(() => TopicScan.ReadAsync(Options, ["t"], _ => { }, default).InTime());

        Assert.Contains("Topic authorization failed (topic t, partition 0)", error.Message);
    }

    [Fact]
    public async Task Topics_are_read_back_all_at_once_and_without_a_right_to_a_group()
    {
        var topics = Enumerable.Range(0, 500).Select(number => $"t{number}").ToList();
        using (var producer = new ProducerBuilder<Null, string>(new ProducerConfig { BootstrapServers = _kafka.BootstrapServers }).Build())
            await Task.WhenAll(topics.Select(topic => producer.ProduceAsync(topic, new() { Value = topic }))).InTime();

        _kafka.FailRequests(KafkaRequest.FindCoordinator, [.. Enumerable.Repeat(ErrorCode.GroupAuthorizationFailed, 1000)]);
        var read = new List<string>();

        var unfinished = await TopicScan.ReadAsync(Options, [.. topics, "missing"], record => read.Add(record.Topic), default).InTime();

        Assert.Empty(unfinished);
        Assert.Equal(topics.Order(), read.Order());
    }

    [Fact]
    public async Task Keyless_rows_for_a_compacted_topic_cost_one_refusal_and_a_good_record_behind_them_is_not_repeated()
    {
        await using var rig = await CreateAsync($"{Rig.Items}; create table bag (n int); alter table bag replica identity full");
        using var reader = await TopicReader.CreateAsync(_kafka, 1, "all");
        Options.Topic = "all";
        var letters = new List<string>();
        rig.Options.Sinks[^1].DeadLetter = (_, refusal, _) =>
        {
            letters.Add(refusal.Message);
            return default;
        };
        await rig.CatchUpAsync();
        _kafka.FailProduceRequests(ErrorCode.InvalidRecord);

        await rig.CaptureAsync("insert into bag select generate_series(1, 10); insert into items values (1)");

        Assert.Equal(10, letters.Count(letter => letter.Contains("the compacted topic all refuses it")));
        Assert.Equal("{\"id\":1}", Assert.Single(await reader.ReadToEndAsync()).Key);
        Assert.Equal(0, rig.Log.Count("The sink events failed"));
    }

    private async Task<Rig> CreateAsync(string schema = Rig.Items)
    {
        var rig = await Rig.CreateAsync(schema);
        rig.Options.Sinks.Add(new SinkRegistration("events", _ => new ValueTask<ISink>(new KafkaSink(Options, rig.Log))));
        return rig;
    }

    [Fact]
    public void A_report_of_success_without_an_offset_is_no_acknowledgement()
    {
        Assert.NotNull(KafkaFailures.Of(ErrorCode.NoError, Offset.Unset.Value));
        Assert.Null(KafkaFailures.Of(ErrorCode.NoError, 0));
    }
}
