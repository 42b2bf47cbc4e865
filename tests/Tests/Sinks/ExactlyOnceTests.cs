using CdcService.Sinks;
using CdcService.Sinks.Kafka;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Tests;

[Trait("Suite", "Kafka")]
[Trait("Suite", "Once")]
public sealed class ExactlyOnceTests : IDisposable
{
    private const string NeedsBroker = "The stand-in shows aborted records, fences nobody and creates no topics. Set CDC_TEST_KAFKA.";

    private readonly KafkaCluster _kafka = KafkaCluster.RealOrStandIn();
    private readonly string _topic = $"cdc-test-{Guid.NewGuid():N}";

    private KafkaSinkOptions Options =>
        field ??= new() { BootstrapServers = _kafka.BootstrapServers, Topic = _topic, TransactionalId = _topic };

    public void Dispose() => _kafka.Dispose();

    [Fact]
    public async Task Whatever_fails_and_whoever_takes_over_each_change_is_committed_once_and_in_order()
    {
        var table = Synthetic.Table();
        for (var seed = 0; seed < 200; seed++)
        {
            var random = new Random(seed);
            var log = new ModelLog(random);
            var writers = new List<(ExactlyOnce Sink, int Next)>();
            for (var checkpoint = 1; checkpoint <= 60;)
            {
                // A new writer starts at any earlier checkpoint, mostly a recent one. One that was deposed may not know it yet.
                if (writers.Count == 0 || random.Next(8) == 0)
                {
                    // Some writers commit a batch in parts, of which only the first may succeed.
                    var limit = new TransactionLimit();
                    limit.Learn(bytes: random.Next(2) == 0 ? 8 : 8000, shareOfTimeout: 1, isCommitted: false);
                    var writer = new ExactlyOnce(log.Open(), (change, records) => records.Add(new("t", [0], null, [], change)), limit);
                    var earliest = random.Next(5) == 0 ? 1 : Math.Max(1, checkpoint - 8);
                    writers.Add((writer, random.Next(earliest, checkpoint + 1)));
                }

                var index = random.Next(writers.Count);
                var count = random.Next(1, 6);
                var (sink, next) = writers[index];
                if (await Record.ExceptionAsync(() => sink.ResumeAsync(Synthetic.Inserts(next, count, table: table))) is IOException)
                {
                    writers.RemoveAt(index);
                }
                else
                {
                    writers[index] = (sink, next + count);
                    checkpoint = Math.Max(checkpoint, next + count);
                }

                Assert.True(log.Committed.Count >= checkpoint - 1);
            }

            Assert.Equal(Enumerable.Range(1, log.Committed.Count), log.Committed);
        }
    }

    [Theory]
    [InlineData("""{"version":1,"source":"","epoch":1,"id":"0000000000000001-0000000002"}""", "3")]
    [InlineData("""{"version":1,"source":"another","epoch":1,"id":"0000000000000001-0000000002"}""", "1 2 3")]
    [InlineData("""{"version":1,"source":"","epoch":7,"id":"0000000000000001-0000000002"}""", "1 2 3")]
    [InlineData("""{"version":2}""", "format version 2")]
    [InlineData("hello", "is not a position")]
    public async Task Only_a_position_of_the_same_source_and_slot_makes_changes_be_skipped(string position, string expected)
    {
        var log = new ModelLog(faults: null) { Position = System.Text.Encoding.UTF8.GetBytes(position) };
        await using var sink = new ExactlyOnce(log.Open(), (change, records) => records.Add(new("t", null, null, [], change)));

        if (await Record.ExceptionAsync(() => sink.ResumeAsync(Synthetic.Inserts(1, 3))) is SinkException refusal)
            Assert.Contains(expected, refusal.Message);
        else
            Assert.Equal(expected, string.Join(' ', log.Committed));
    }

    [Fact]
    public async Task A_new_sink_reads_its_position_back_from_Kafka_and_repeats_nothing()
    {
        using var reader = await TopicReader.CreateAsync(_kafka, 1, _topic);

        foreach (var count in new[] { 5, 5, 9 })
        {
            await using var sink = new KafkaSink(Options);
            await sink.ResumeAsync(Synthetic.Inserts(1, count));
        }

        var records = await reader.ReadToEndAsync();
        Assert.Equal(Enumerable.Range(1, 9).Select(id => $"{{\"id\":{id}}}"), records.Select(record => record.Key));
    }

    [Fact]
    public void Under_a_quota_transactions_shrink_until_they_fit_their_timeout_and_grow_when_it_is_lifted()
    {
        var limit = new TransactionLimit();
        var timeouts = Enumerable.Range(0, 50).Count(_ => !Commits(bytesPerSecond: 20_000));
        Assert.Equal(1, timeouts);
        Assert.InRange(limit.Bytes, 20_000, 100_000);

        Assert.All(Enumerable.Range(0, 10), _ => Assert.True(Commits(bytesPerSecond: 100_000_000)));
        Assert.True(limit.Bytes > 1_000_000);

        // A batch has a megabyte, and the timeout is ten seconds.
        bool Commits(double bytesPerSecond)
        {
            var bytes = Math.Min(limit.Bytes, 1_000_000);
            var share = bytes / bytesPerSecond / 10;
            limit.Learn(bytes, Math.Min(share, 1), isCommitted: share < 1);
            return share < 1;
        }
    }

    [Theory]
    [InlineData("", "s.0123456789abcdef", null)]
    [InlineData("s=", "s", null)]
    [InlineData("s=released", "s", null)]
    [InlineData("s=shard", "s.0123456789abcdef", null)]
    [InlineData("s=clone", "s.0123456789abcdef", null)]
    [InlineData("s=released,shard", "s.0123456789abcdef", "released")]
    [InlineData("s.0123456789abcdef= s=shard,released", "s.0123456789abcdef", "released")]
    [InlineData("s.aaaaaaaaaaaaaaaa=shard s.bbbbbbbbbbbbbbbb=released", "s.bbbbbbbbbbbbbbbb", null)]
    [InlineData("s.other=released", "s.0123456789abcdef", null)]
    public void The_default_id_is_the_pipelines_own_unless_its_position_is_under_another(string existing, string id, string? inherited)
    {
        var topics = existing
            .Split(' ', StringSplitOptions.RemoveEmptyEntries)
            .Select(topic => topic.Split('='))
            .ToDictionary(topic => $"{topic[0]}.position", topic => topic[1].Split(',', StringSplitOptions.RemoveEmptyEntries));
        var ids = new TransactionalIds(
            "s", Synthetic.History, topics.Keys, (topic, isWanted) => topics[topic].Select(PositionOf).LastOrDefault(isWanted));

        Assert.Equal(id, ids.Choose());
        if (id == ids.Own)
            Assert.Equal(inherited is null ? null : PositionOf(inherited), ids.LeftUnderStem());

        static byte[] PositionOf(string writer)
        {
            var source = writer == "shard" ? "another server" : "";
            var epoch = writer == "clone" ? 2 : 1;
            var json = $$"""{"version":1,"source":"{{source}}","epoch":{{epoch}},"id":"0000000000000001-0000000002"}""";
            return System.Text.Encoding.UTF8.GetBytes(json);
        }
    }

    [Fact]
    public async Task Two_shards_with_the_same_names_keep_their_own_positions_and_one_goes_on_from_the_first_releases()
    {
        using var reader = await TopicReader.CreateAsync(_kafka, 1, _topic);
        await _kafka.CreateTopicAsync($"{_topic}.position", 1);
        var config = new ProducerConfig { BootstrapServers = _kafka.BootstrapServers };
        using (var released = new ProducerBuilder<string, string>(config).Build())
        {
            var position = """{"version":1,"source":"","epoch":1,"id":"0000000000000001-0000000002"}""";
            await released.ProduceAsync($"{_topic}.position", new() { Key = "position", Value = position });
        }

        Options.HasDefaultId = true;
        var shard = new History("fedcba9876543210", History.SourceOf("another server"), 5, 1);
        await using (var first = new KafkaSink(Options))
        await using (var second = new KafkaSink(Options))
        {
            Assert.Equal(2, (await first.ReadBookmarkAsync(Synthetic.History, [], default))?.Last.Ordinal);
            Assert.Null(await second.ReadBookmarkAsync(shard, [], default));
            await second.RecordGapAsync(new Bookmark(shard, new Position(new Lsn(7), 7)), "", default);
            await first.ResumeAsync(Synthetic.Inserts(1, 3));
        }

        await using var again = new KafkaSink(Options);
        Assert.Equal(7, (await again.ReadBookmarkAsync(shard, [], default))?.Last.Ordinal);
        Assert.Equal(["{\"id\":3}"], (await reader.ReadToEndAsync()).Select(record => record.Key));
    }

    [Fact]
    public async Task On_a_real_broker_an_open_transaction_is_aborted_and_an_older_producer_is_fenced()
    {
        Assert.SkipWhen(_kafka.IsStandIn, NeedsBroker);
        using var reader = await TopicReader.CreateAsync(_kafka, 1, _topic);
        await using var older = new KafkaSink(Options);
        await older.DeliverAsync(Synthetic.Inserts(1, 2));
        var config = new ProducerConfig { BootstrapServers = _kafka.BootstrapServers, TransactionalId = _topic };
        using var dying = new ProducerBuilder<string, string>(config).Build();
        dying.InitTransactions(Wait.Deadline);
        dying.BeginTransaction();
        await dying.ProduceAsync(_topic, new() { Key = "never committed", Value = "" });
        await dying.ProduceAsync(
            new TopicPartition($"{_topic}.position", 0),
            new() { Key = "position", Value = """{"version":1,"source":"","epoch":1,"id":"0000000000000001-0000000099"}""" });

        await using var newer = new KafkaSink(Options);
        await newer.ResumeAsync(Synthetic.Inserts(1, 4));

        var fenced = await Assert.ThrowsAsync<KafkaException>(() => older.DeliverAsync(Synthetic.Inserts(3, 5)));
        Assert.Contains("transactionalId", fenced.Message);
        var records = await reader.ReadToEndAsync();
        Assert.Equal(Enumerable.Range(1, 4).Select(id => $"{{\"id\":{id}}}"), records.Select(record => record.Key));
    }

    [Fact]
    public async Task On_a_real_broker_a_missing_topic_is_created_as_configured()
    {
        Assert.SkipWhen(_kafka.IsStandIn, NeedsBroker);
        Options.Partitions = 5;
        Options.Replicas = 1;
        Options.TopicSettings["cleanup.policy"] = "compact";

        await using (var sink = new KafkaSink(Options))
            await sink.DeliverAsync(Synthetic.Inserts(1, 1));

        using var admin = new AdminClientBuilder(new AdminClientConfig { BootstrapServers = _kafka.BootstrapServers }).Build();
        Assert.Equal(5, admin.GetMetadata(_topic, Wait.Deadline).Topics[0].Partitions.Count);
        var configs = await admin.DescribeConfigsAsync([new ConfigResource { Type = ResourceType.Topic, Name = _topic }]);
        Assert.Equal("compact", configs[0].Entries["cleanup.policy"].Value);
    }

    [Fact]
    public async Task A_broker_without_the_API_to_create_topics_is_no_failure_if_it_creates_them_itself()
    {
        using var standIn = KafkaCluster.StandIn();
        var log = new TestLog();

        await using var sink = new KafkaSink(new() { BootstrapServers = standIn.BootstrapServers, Partitions = 2 }, log);
        await sink.DeliverAsync(Synthetic.Inserts(1, 1));

        Assert.Equal(1, log.Count("Cannot create the topic cdc.public.items"));
    }

    /// <summary>
    /// Models Kafka's transactions as its documentation describes them: a commit is all or nothing,
    /// only the newest producer can commit, and the answer may be lost.
    /// </summary>
    private sealed class ModelLog(Random? faults)
    {
        private int _epoch;

        public List<int> Committed { get; } = [];

        public byte[]? Position { get; set; }

        private Random? Faults => faults;

        public Producer Open() => new(this, ++_epoch, Position);

        public sealed class Producer(ModelLog log, int epoch, byte[]? position) : ITransactionalLog
        {
            public TimeSpan Timeout => TimeSpan.FromMinutes(1);

            public Task<byte[]?> TakeOverAsync(Task<History> history, CancellationToken cancellationToken) => Task.FromResult(position);

            public Task CommitAsync(List<KafkaRecord> records, KafkaRecord position, CancellationToken cancellationToken)
            {
                if (epoch != log._epoch || log.Faults?.Next(8) == 0)
                    throw new IOException("fenced, or aborted");
                log.Committed.AddRange(records.Select(record => (int)record.Cause.Position.Ordinal));
                log.Position = position.Value.ToArray();
                return log.Faults?.Next(8) == 0 ? throw new IOException("the answer was lost") : Task.CompletedTask;
            }

            public ValueTask DisposeAsync() => default;
        }
    }
}
