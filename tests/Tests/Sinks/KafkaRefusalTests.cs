using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Kafka;
using Confluent.Kafka;

namespace CdcService.Tests;

/// <summary>What the sink makes of a broker's answers about records. These need no server.</summary>
[Trait("Suite", "Once")]
public sealed class KafkaRefusalTests
{
    private const string NoKey = "Compacted topic cannot accept message without key in topic partition t-0";

    private readonly TestLog _log = new();
    private readonly KafkaSinkOptions _options = new() { BootstrapServers = "unused" };

    private KafkaFailures Failures => new(_options, transactionalId: null, new KafkaLog(_log));

    [Fact]
    public void The_record_that_a_broker_names_is_blamed_at_once_and_others_like_it_are_not_sent()
    {
        var changes = Synthetic.Inserts(1, 3);

        var error = Failures.Classify(
        [
            new(new(changes[0], "t", 10, HasKey: true), ErrorCode.Local_InvalidDifferentRecord),
            new(new(changes[1], "t", 10, HasKey: false), ErrorCode.InvalidRecord, NoKey),
        ]);

        Assert.Equal(2, Assert.IsType<SinkException>(error).Position?.Ordinal);
        Assert.Throws<SinkException>(() => Failures.RequireSendable(new("t", null, null, [], changes[2])));
        Failures.RequireSendable(new("t", [1], null, [], changes[2]));
        Failures.RequireSendable(new("other", null, null, [], changes[2]));
    }

    [Theory]
    [InlineData(ErrorCode.InvalidRecord)]
    [InlineData(ErrorCode.MsgSizeTooLarge)]
    [InlineData(ErrorCode.RecordListTooLarge)]
    public void A_refusal_of_a_whole_request_blames_no_record_until_one_goes_alone(ErrorCode code)
    {
        var request = Synthetic.Inserts(1, 4).Select(change => new FailedRecord(new(change, "t", 1000, HasKey: true), code)).ToList();

        Assert.IsType<KafkaException>(Failures.Classify(request));
        Assert.Equal("1000", ProducerSettings.Of(_options)["batch.size"]);
        Assert.Equal(4, Assert.IsType<SinkException>(Failures.Classify([request[3]])).Position?.Ordinal);
    }

    [Theory]
    [InlineData(ErrorCode.TopicAuthorizationFailed, "Grant the user Write on the topic t")]
    [InlineData(ErrorCode.UnsupportedForMessageFormat, "compression.type to none")]
    [InlineData(ErrorCode.UnsupportedCompressionType, "compression.type to none")]
    [InlineData(ErrorCode.Local_MsgTimedOut, "transaction.timeout.ms")]
    public void A_refusal_that_is_no_records_fault_is_retried_with_its_fix(ErrorCode code, string fix)
    {
        var error = Failures.Classify([new(new(Synthetic.Inserts(1, 1)[0], "t", 10, HasKey: true), code)]);

        Assert.Contains(fix, Assert.IsType<KafkaException>(error).Message);
    }

    [Fact]
    public void A_timeout_is_reported_with_the_refusal_that_was_being_retried()
    {
        var log = new KafkaLog(_log) { Retried = new("t", ErrorCode.NotEnoughReplicas.GetReason()) };
        var record = new SentRecord(Synthetic.Inserts(1, 1)[0], "t", 10, HasKey: true);

        var error = new KafkaFailures(_options, "id", log).Classify([new(record, ErrorCode.Local_MsgTimedOut)]);

        Assert.Contains("min.insync.replicas", error.Message);
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void A_value_over_the_producers_limit_becomes_a_marker_that_cannot_pass_for_unchanged(bool isDebezium)
    {
        _options.LargeRecords = LargeRecords.Mark;
        if (isDebezium)
            _options.Format = new DebeziumFormat(new DebeziumSettings("p", "d"));
        var buffer = new ChangeBuffer();
        buffer.Add(Synthetic.Table(), new Position(new Lsn(1), 1), 7, new string('x', 2_000_000), Operation.Update);

        var record = Assert.Single(RecordsOf(buffer.Batch()[0]));

        var value = JsonNode.Parse(record.Value.Span)!;
        Assert.Equal("""{"id":7,"note":"__cdc_value_too_large"}""", (value["payload"] ?? value)["after"]!.ToJsonString());
        Assert.Null(value["unchanged"]);
        Assert.Equal("[\"note\"]", Encoding.UTF8.GetString(record.Headers.Single(header => header.Name == "cdc.tooLarge").Value!));
        Assert.Equal(1, _log.Count("has markers in place of [\"note\"]"));
    }

    [Fact]
    public void Only_the_change_that_the_broker_refused_is_marked_and_it_is_refused_if_that_does_not_help()
    {
        _options.LargeRecords = LargeRecords.Mark;
        var changes = Synthetic.Inserts(1, 2, new string('x', 5000));

        Assert.IsType<KafkaException>(Refuse(changes[0]));
        Assert.InRange(RecordsOf(changes[0])[0].Size, 1, 1000);
        Assert.InRange(RecordsOf(changes[1])[0].Size, 5000, 6000);

        Assert.IsType<KafkaException>(Refuse(changes[0]));
        Assert.Contains("Markers do not make it fit", Assert.IsType<SinkException>(Refuse(changes[0])).Message);

        Exception Refuse(Change change) => Failures.Classify([new(SentRecord.Of(RecordsOf(change)[0]), ErrorCode.MsgSizeTooLarge)]);
    }

    [Fact]
    public void A_value_that_the_records_key_is_made_of_is_never_marked()
    {
        _options.LargeRecords = LargeRecords.Mark;
        var fitter = new RecordFitter(
            _options, (change, records) => records.Add(new("t", change.After!.Value["note"].Text.ToArray(), null, [], change)), new(_log));
        var made = new List<KafkaRecord>();

        fitter.Add(Synthetic.Inserts(1, 1, new string('x', 2_000_000))[0], made);

        Assert.Throws<SinkException>(() => Failures.RequireSendable(Assert.Single(made)));
    }

    [Fact]
    public void A_partition_whose_end_is_behind_an_open_transaction_is_waited_for_and_then_left_unread()
    {
        var open = new TopicPartition("open", 0);
        var brief = new TopicPartition("brief", 0);
        var ends = new PartitionEnds(new() { [open] = 5, [brief] = 5 });

        ends.Advance(open, 3, isAllForNow: true);
        Assert.False(ends.IsOver(TimeSpan.FromSeconds(20)));
        ends.Advance(brief, 3, isAllForNow: true);
        Assert.False(ends.IsOver(TimeSpan.Zero));
        Assert.True(ends.Advance(brief, 4, isAllForNow: false));

        Assert.True(ends.IsOver(TimeSpan.FromSeconds(20)));
        Assert.Equal([open], ends.Unread);
    }

    private List<KafkaRecord> RecordsOf(Change change)
    {
        var records = new List<KafkaRecord>();
        new RecordFitter(_options, new RecordMaker(_options).Add, new KafkaLog(_log)).Add(change, records);
        return records;
    }
}
