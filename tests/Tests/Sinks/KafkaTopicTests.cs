using CdcService.Sinks;
using CdcService.Sinks.Kafka;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Tests;

/// <summary>What the sink and the doctor make of a broker's answers about topics. These need no server.</summary>
[Trait("Suite", "Once")]
public sealed class KafkaTopicTests
{
    private const string Items = "cdc.public.items";

    private readonly ModelCluster _cluster = new();
    private readonly TestLog _log = new();
    private readonly KafkaSinkOptions _options = new() { BootstrapServers = "unused" };

    [Theory]
    [InlineData(ErrorCode.TopicAuthorizationFailed, false, "Grant the user Create")]
    [InlineData(ErrorCode.InvalidReplicationFactor, false, "Lower topics.replicas")]
    [InlineData(ErrorCode.PolicyViolation, false, "Correct the sink's topics settings")]
    [InlineData(ErrorCode.NotController, false, "controller is up")]
    [InlineData(ErrorCode.InvalidConfig, true, "Correct the sink's topics settings")]
    [InlineData(ErrorCode.InvalidPartitions, true, "Correct topics.partitions")]
    [InlineData(ErrorCode.TopicException, true, "another name")]
    public async Task Each_refusal_to_create_a_topic_is_named_by_a_run_and_by_the_doctor(ErrorCode code, bool stopsSink, string fix)
    {
        _cluster.Refuses = _ => code;

        var error = await Assert.ThrowsAnyAsync<Exception>(() => EnsureAsync(Items));

        Assert.Equal(stopsSink, error is SinkException);
        Assert.Equal(code == ErrorCode.TopicException, error is SinkException { Position: not null });
        Assert.Contains($"{Items} cannot be created: {code.GetReason()}", error.Message);
        Assert.Contains(fix, error.Message);
        Assert.Equal([error.Message], (await ExamineAsync()).Failures);
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Of_two_topics_that_differ_in_dots_and_underscores_the_later_is_refused_with_its_change(bool isFirstThere)
    {
        if (isFirstThere)
            _cluster.AddWithDefaults("a_b.c");

        string[] topics = isFirstThere ? ["a.b_c", "a_b.c"] : ["a_b.c", "a.b_c"];
        var error = await Assert.ThrowsAsync<SinkException>(() => EnsureAsync(topics));

        Assert.Contains("The topic a.b_c cannot be created: it collides with a_b.c", error.Message);
        Assert.Equal(isFirstThere ? 1 : 2, error.Position?.Ordinal);
    }

    [Fact]
    public async Task A_missing_topic_that_may_not_be_created_is_named_and_a_broker_that_creates_it_will_do_for_a_run()
    {
        _options.CreateTopics = false;

        Assert.Contains("topics.create is false", (await Assert.ThrowsAsync<KafkaException>(() => EnsureAsync(Items))).Message);
        Assert.Contains("topics.create is false", Assert.Single((await ExamineAsync()).Failures));
        _cluster.CreatesTopicsByItself = true;
        await EnsureAsync(Items);
    }

    [Theory]
    [InlineData(50 << 20, "52428800")]
    [InlineData(int.MaxValue, null)]
    public async Task The_position_topic_is_created_whatever_size_of_segments_the_cluster_insists_on(int least, string? expected)
    {
        _cluster.Refuses = plan => plan.Tuning is { } tuning && Convert.ToInt32(tuning["segment.bytes"], null) < least
            ? ErrorCode.PolicyViolation
            : null;
        await using var watch = NewWatch();

        await new TopicCreator(_cluster, _options, watch, new(_log)).EnsureAsync(TopicPlan.OfPosition("t.position", _options), default);

        var settings = _cluster.Topics["t.position"].Settings!;
        Assert.Equal("compact", settings["cleanup.policy"]);
        Assert.Equal(expected, settings.GetValueOrDefault("segment.bytes"));
    }

    [Fact]
    public async Task The_first_group_that_matches_wins_and_takes_what_it_leaves_out_from_the_defaults()
    {
        _options.Partitions = 2;
        _options.Replicas = 3;
        _options.TopicSettings["cleanup.policy"] = "compact";
        var none = new Dictionary<string, string>();
        _options.TopicGroups.Add(new() { Include = { new("^log") }, Exclude = { new("keep") }, Settings = none });
        _options.TopicGroups.Add(new() { Include = { new("^big"), new("^log") }, Partitions = 9 });

        await EnsureAsync("log", "log-keep", "big", "other");

        Assert.Equal(
            ["log 2 3 delete", "log-keep 9 3 compact", "big 9 3 compact", "other 2 3 compact"],
            _cluster.Topics.Values.Select(made => $"{made.Name} {made.Partitions} {made.Replicas} {made.Settings!["cleanup.policy"]}"));
    }

    [Fact]
    public async Task A_topic_that_was_deleted_is_reported_and_gets_its_settings_again()
    {
        _options.Partitions = 6;
        await EnsureAsync(Items);
        _cluster.Topics.Clear();

        await EnsureAsync(Items);

        Assert.Equal(6, _cluster.Topics[Items].Partitions);
        Assert.Equal(1, _log.Count($"The topic {Items} was deleted, and the records that it had are lost"));
        Assert.Equal("false", ProducerSettings.Of(_options)["allow.auto.create.topics"]);
    }

    [Fact]
    public async Task A_topic_that_someone_else_brings_back_is_reported_with_how_it_differs()
    {
        _options.Partitions = 6;
        _options.TopicSettings["cleanup.policy"] = "compact";
        var plan = TopicPlan.Of(Items, _options);
        _cluster.Add(plan);
        await using (var first = NewWatch())
        {
            first.Follow([plan]);
            await Wait.Until(() => first.PartitionsOf(Items) == 6);
        }

        Assert.Equal("", _log.ToString());
        _cluster.AddWithDefaults(Items);
        await using var second = NewWatch();
        second.Follow([plan]);

        await Wait.Until(() => _log.Count("has 1 partition(s), not 6; cleanup.policy=delete, not compact") == 1);
        Assert.Equal(1, _log.Count("the records that it had are lost"));
    }

    [Theory]
    [InlineData("hidden", "no right to the topic cdc.public.items. Grant Write on it, and Create", null)]
    [InlineData("read only", "Grant Write on it", null)]
    [InlineData("leaderless", "has no leader", null)]
    [InlineData("below minimum", "1 of 3 replica(s) in sync, and min.insync.replicas is 2", null)]
    [InlineData("below unknown minimum", null, "1 of 3 replica(s) in sync")]
    [InlineData("untold", null, "does not say whether the user may write")]
    [InlineData("right", null, null)]
    public async Task The_doctor_judges_an_existing_topic_by_its_description(string state, string? failure, string? warning)
    {
        var right = new TopicFacts(Items) { Partitions = 1, Replicas = 3, LeastInSync = 3, Rights = [AclOperation.Write] };
        _cluster.Topics[Items] = state switch
        {
            "hidden" => new(Items, ErrorCode.TopicAuthorizationFailed),
            "read only" => right with { Rights = [AclOperation.Read, AclOperation.Describe] },
            "leaderless" => right with { LeastInSync = 0 },
            "below minimum" => right with { LeastInSync = 1, Settings = new Dictionary<string, string> { ["min.insync.replicas"] = "2" } },
            "below unknown minimum" => right with { LeastInSync = 1 },
            "untold" => right with { Rights = null },
            _ => right,
        };

        var checkup = await ExamineAsync();

        Assert.Equal(failure is null ? 0 : 1, checkup.Failures.Count);
        Assert.Equal(warning is null ? 0 : 1, checkup.Warnings.Count);
        Assert.All(checkup.Failures.Concat(checkup.Warnings), message => Assert.Contains((failure ?? warning)!, message));
    }

    [Fact]
    public async Task The_doctor_creates_nothing_and_wants_the_right_to_read_the_position()
    {
        _cluster.Topics["t.position"] = new("t.position") { Partitions = 1, Replicas = 1, LeastInSync = 1, Rights = [AclOperation.Write] };

        var checkup = await ExamineAsync(TopicPlan.OfPosition("t.position", _options));

        Assert.Contains("t.position. Grant Read on it", Assert.Single(checkup.Failures));
        Assert.Equal(["t.position"], _cluster.Topics.Keys);
    }

    private TopicWatch NewWatch() => new(_cluster, _options.Memory, new KafkaLog(_log));

    /// <summary>As a new producer does for one record of each topic.</summary>
    private async Task EnsureAsync(params string[] topics)
    {
        var records = topics.Zip(Synthetic.Inserts(1, topics.Length), (topic, change) => new KafkaRecord(topic, null, null, [], change));
        await using var watch = NewWatch();
        await new TopicCreator(_cluster, _options, watch, new KafkaLog(_log)).EnsureAsync([.. records], default);
    }

    private async Task<SinkCheckup> ExamineAsync(params TopicPlan[] more)
    {
        var checkup = new SinkCheckup([Synthetic.Table()], history: null);
        var check = new TopicCheck(_cluster, _options, checkup);
        Array.ForEach(more, check.Add);
        await check.RunAsync((await _cluster.ListAsync(default)).Keys, default);
        return checkup;
    }
}
