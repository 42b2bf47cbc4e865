using CdcService.Sinks;
using CdcService.Sinks.Kafka;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Tests;

/// <summary>A broker's own refusals. These need no PostgreSQL, and most need the real cluster in <c>CDC_TEST_KAFKA</c>.</summary>
[Trait("Suite", "Kafka")]
[Trait("Suite", "Once")]
public sealed class KafkaBrokerTests : IDisposable
{
    private const string NeedsBroker = "The stand-in has no admin requests, rights, limits or compaction. Set CDC_TEST_KAFKA.";

    private readonly KafkaCluster _kafka = KafkaCluster.RealOrStandIn(brokers: 1);
    private readonly string _topic = $"cdc-test-{Guid.NewGuid():N}";
    private readonly TestLog _log = new();

    private KafkaSinkOptions Options => field ??= new() { BootstrapServers = _kafka.BootstrapServers, Topic = _topic };

    private ProducerConfig Client => new() { BootstrapServers = _kafka.BootstrapServers };

    public void Dispose() => _kafka.Dispose();

    [Fact]
    public async Task A_topic_that_is_deleted_under_a_producer_is_reported_and_comes_back_as_configured()
    {
        Options.Partitions = 4;
        Options.Properties["topic.metadata.propagation.max.ms"] = "200";
        await using (var sink = new KafkaSink(Options, _log))
        {
            await sink.DeliverAsync(Synthetic.Inserts(1, 1));
            await _kafka.DeleteTopicAsync(_topic);
            Assert.Contains(_topic, (await Assert.ThrowsAsync<KafkaException>(() => sink.DeliverAsync(Synthetic.Inserts(2, 1)))).Message);
        }

        await using var next = new KafkaSink(Options, _log);
        await next.DeliverAsync(Synthetic.Inserts(2, 1));

        Assert.Equal(1, _log.Count("the records that it had are lost"));
        using var admin = _kafka.Admin();
        Assert.Equal(4, admin.GetMetadata(_topic, Wait.Deadline).Topics[0].Partitions.Count);
    }

    [Fact]
    public async Task A_topic_that_collides_with_one_from_an_earlier_run_is_refused_with_its_change()
    {
        await _kafka.CreateTopicAsync($"{_topic}.a_b", 1);
        Options.Topic = $"{_topic}.a.b";
        await using var sink = new KafkaSink(Options);

        var error = await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(Synthetic.Inserts(5, 1)));

        Assert.Contains($"collides with {_topic}.a_b", error.Message);
        Assert.Equal(5, error.Position?.Ordinal);
    }

    [Fact]
    public async Task A_compacted_topics_refusal_of_a_keyless_record_is_blamed_on_it_at_once()
    {
        Assert.SkipWhen(_kafka.IsStandIn, NeedsBroker);
        await _kafka.CreateTopicAsync(_topic, 1, new() { ["cleanup.policy"] = "compact" });
        var records = Synthetic.Inserts(1, 9)
            .Select(change => new KafkaRecord(_topic, change.Position.Ordinal < 5 ? [1] : null, "v"u8.ToArray(), [], change))
            .ToList();
        await using var producer = new KafkaProducer(Options, transactionalId: null, new KafkaLog(_log));
        await producer.PrepareAsync(records, default);

        var error = await Assert.ThrowsAsync<SinkException>(async () => await (await producer.SendAsync(records, default)).InTime());

        Assert.Contains("has no key", error.Message);
        Assert.Equal(5, error.Position?.Ordinal);
    }

    [Fact]
    public async Task A_record_over_the_topics_limit_arrives_with_its_marker()
    {
        await _kafka.CreateTopicAsync(_topic, 1, new() { ["max.message.bytes"] = "5000" });
        if (_kafka.IsStandIn)
            _kafka.FailProduceRequests(ErrorCode.MsgSizeTooLarge);
        Options.Properties["compression.type"] = "none";
        Options.LargeRecords = LargeRecords.Mark;
        var batch = Synthetic.Inserts(1, 1, new string('x', 6000));

        await using (var refused = new KafkaSink(Options))
            await Assert.ThrowsAsync<KafkaException>(() => refused.DeliverAsync(batch));
        await using (var sink = new KafkaSink(Options))
            await sink.DeliverAsync(batch);

        var values = new List<byte[]?>();
        await TopicScan.ReadAsync(Options, [_topic], record => values.Add(record.Message.Value), default);
        Assert.Contains(RecordFitter.Marker, System.Text.Encoding.UTF8.GetString(Assert.Single(values)!));
    }

    [Theory]
    [InlineData(null, null, null)]
    [InlineData(99, null, "Lower topics.replicas")]
    [InlineData(null, "cleanup.polcy", "cleanup.polcy")]
    public async Task The_doctor_has_the_broker_validate_a_missing_topic_and_creates_none(int? replicas, string? setting, string? failure)
    {
        Assert.SkipWhen(_kafka.IsStandIn, NeedsBroker);
        Options.Replicas = replicas;
        if (setting is not null)
            Options.TopicSettings[setting] = "compact";

        var checkup = await ExamineAsync();

        Assert.Equal(failure is null ? 0 : 1, checkup.Failures.Count);
        Assert.All(checkup.Failures, message => Assert.Contains(failure!, message));
        using var admin = _kafka.Admin();
        Assert.DoesNotContain(admin.GetMetadata(Wait.Deadline).Topics, topic => topic.Topic == _topic);
    }

    [Theory]
    [InlineData("", AclOperation.Write, "Grant Write on it")]
    [InlineData(".position", AclOperation.Read, "Grant the user Read")]
    public async Task The_doctor_names_a_right_that_is_denied(string suffix, AclOperation right, string fix)
    {
        Assert.SkipWhen(_kafka.IsStandIn, NeedsBroker);
        Options.TransactionalId = _topic;
        await _kafka.CreateTopicAsync(_topic + suffix, 1);
        using var admin = _kafka.Admin();
        AclBinding[] rules = [Rule(AclOperation.All, AclPermissionType.Allow), Rule(right, AclPermissionType.Deny)];
        var refusal = await Record.ExceptionAsync(() => admin.CreateAclsAsync(rules));
        Assert.SkipWhen(refusal is not null, "The cluster has no authorizer, or takes no rules from this user.");
        var isDenied = await Record.ExceptionAsync(() => Wait.Until(IsDeniedAsync, deadline: TimeSpan.FromSeconds(5))) is null;
        Assert.SkipUnless(isDenied, "The user is a super user.");

        var error = await Record.ExceptionAsync(async () => Assert.Contains(fix, Assert.Single((await ExamineAsync()).Failures)));

        Assert.True(error is null || (error is CdcException && error.Message.Contains(fix)), error?.Message);

        AclBinding Rule(AclOperation operation, AclPermissionType permission) => new()
        {
            Pattern = new() { Type = ResourceType.Topic, Name = _topic + suffix, ResourcePatternType = ResourcePatternType.Literal },
            Entry = new() { Principal = "User:*", Host = "*", Operation = operation, PermissionType = permission },
        };

        async Task<bool> IsDeniedAsync()
        {
            var request = new DescribeTopicsOptions { IncludeAuthorizedOperations = true };
            var answer = await admin.DescribeTopicsAsync(TopicCollection.OfTopicNames([_topic + suffix]), request);
            return !answer.TopicDescriptions[0].AuthorizedOperations.Contains(right);
        }
    }

    [Fact]
    public async Task The_doctor_does_not_fence_a_running_sink()
    {
        Assert.SkipWhen(_kafka.IsStandIn, "The stand-in takes any transaction timeout. Set CDC_TEST_KAFKA.");
        Options.TransactionalId = _topic;
        await using var sink = new KafkaSink(Options);
        await sink.DeliverAsync(Synthetic.Inserts(1, 1));

        Assert.Empty((await ExamineAsync()).Failures);

        await sink.DeliverAsync(Synthetic.Inserts(2, 1));
    }

    [Theory]
    [InlineData(ErrorCode.InvalidTransactionTimeout, null)]
    [InlineData(ErrorCode.TransactionalIdAuthorizationFailed, "Write on the transactional id prefix t., or set transactionalId")]
    public async Task The_doctor_takes_a_refused_timeout_as_proof_of_the_right_to_the_transactional_id(ErrorCode answer, string? failure)
    {
        using var standIn = KafkaCluster.StandIn(brokers: 1);
        standIn.FailRequests(KafkaRequest.InitProducerId, answer);
        var options = new KafkaSinkOptions { BootstrapServers = standIn.BootstrapServers, TransactionalId = "t", HasDefaultId = true };
        var checkup = new SinkCheckup([Synthetic.Table()], history: null);

        await KafkaCheckup.ExamineAsync(options, checkup, default).InTime();

        Assert.Equal(failure is null ? 0 : 1, checkup.Failures.Count);
        Assert.All(checkup.Failures, message => Assert.Contains(failure!, message));
    }

    [Fact]
    public async Task A_topic_whose_end_is_behind_another_producers_open_transaction_counts_as_unread()
    {
        Assert.SkipWhen(_kafka.IsStandIn, "The stand-in shows uncommitted records. Set CDC_TEST_KAFKA.");
        await _kafka.CreateTopicAsync(_topic, 1);
        using var other = new ProducerBuilder<Null, string>(new ProducerConfig(Client) { TransactionalId = _topic }).Build();
        other.InitTransactions(Wait.Deadline);
        other.BeginTransaction();
        await other.ProduceAsync(_topic, new() { Value = "open" });
        await using (var sink = new KafkaSink(Options))
            await sink.DeliverAsync(Synthetic.Inserts(1, 1));

        Assert.Equal([_topic], await TopicScan.ReadAsync(Options, [_topic], _ => { }, default));
    }

    private async Task<SinkCheckup> ExamineAsync()
    {
        var checkup = new SinkCheckup([Synthetic.Table()], Synthetic.History);
        await KafkaCheckup.ExamineAsync(Options, checkup, default).InTime();
        return checkup;
    }
}
