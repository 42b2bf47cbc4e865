using CdcService.Sinks;
using CdcService.Sinks.Kafka;
using Confluent.Kafka;

namespace CdcService.Tests;

/// <summary>These always use the stand-in, since only it can be made to fail.</summary>
[Trait("Suite", "Once")]
public sealed class KafkaFaultTests : IDisposable
{
    private readonly KafkaCluster _kafka = KafkaCluster.StandIn(brokers: 1);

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

    private async Task<Rig> CreateAsync()
    {
        var rig = await Rig.CreateAsync();
        var options = new KafkaSinkOptions { BootstrapServers = _kafka.BootstrapServers };
        rig.Options.Sinks.Add(new SinkRegistration("events", _ => new ValueTask<ISink>(new KafkaSink(options, rig.Log))));
        return rig;
    }

    [Fact]
    public void A_report_of_success_without_an_offset_is_no_acknowledgement()
    {
        Assert.NotNull(KafkaFailures.Of(ErrorCode.NoError, Offset.Unset.Value));
        Assert.Null(KafkaFailures.Of(ErrorCode.NoError, 0));
    }
}
