using System.Text;
using System.Text.Json.Nodes;
using CdcService.Samples;
using CdcService.Sinks;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Elasticsearch;
using CdcService.Sinks.Files;
using CdcService.Sinks.Kafka;
using CdcService.Sinks.Sqlite;
using CdcService.Sinks.Webhook;
using CdcService.Testing;
using Microsoft.Data.Sqlite;

namespace CdcService.Tests;

public sealed class ConformanceTests : IDisposable
{
    private readonly TempDirectory _directory = new();

    public void Dispose() => _directory.Dispose();

    [Fact]
    public Task File_sink() => RunAsync(
        () => new FileSink(_directory["out/log"]),
        () => File.ReadLines(_directory["out/log"]),
        () => Hide("out"),
        backedUp: "out");

    [Fact]
    public Task Audit_files() => SinkConformance.RunAsync(new()
    {
        Open = token => AuditSink.OpenAsync(new() { Directory = _directory["audit"] }, null, token),
        Read = () => Task.FromResult(Rows(Directory.GetFiles(_directory["audit"], "*.jsonl").SelectMany(File.ReadLines))),
        Break = () => Task.FromResult(Async(Hide("audit"))),
        Backup = () => BackUpAsync("audit"),
    });

    [Fact]
    public async Task Audit_table()
    {
        await using var rig = await Rig.CreateAsync();
        await SinkConformance.RunAsync(new()
        {
            Open = token => AuditSink.OpenAsync(new() { Connection = rig.Db.Url }, null, token),
            Read = async () => Rows(await rig.Db.ColumnAsync<string>("select record::text from cdc.audit order by seq")),
            Break = async () =>
            {
                await rig.Db.ExecuteAsync("alter table cdc.audit add constraint broken check (false) not valid");
                return () => rig.Db.ExecuteAsync("alter table cdc.audit drop constraint broken");
            },
            Backup = async () =>
            {
                var last = await rig.Db.ScalarAsync<long>("select max(seq) from cdc.audit");
                return () => rig.Db.ExecuteAsync($"delete from cdc.audit where seq > {last}");
            },
        });
    }

    [Fact]
    public Task Stdout_sink() => RunAsync(
        () => new StdoutSink(
            new FileStream(_directory["out"], FileMode.Append, FileAccess.Write, FileShare.ReadWrite, 0), new JsonFormat()),
        () => File.ReadLines(_directory["out"]));

    [Fact]
    public Task Sqlite_sink() => RunAsync(
        () => new SqliteSink(_directory["db"]),
        () =>
        {
            using var connection = SearchDatabase.OpenToRead(_directory["db"]);
            return connection.Scalar<string>("select group_concat('{\"after\":' || row || '}', char(10)) from documents")!.Split('\n');
        },
        () =>
        {
            Run("create trigger broken before insert on documents begin select raise(fail, 'broken'); end");
            return () => Run("drop trigger broken");

            void Run(string sql)
            {
                using SqliteConnection connection = SearchDatabase.OpenToWrite(_directory["db"]);
                connection.Scalar<object>(sql);
            }
        },
        backedUp: "db");

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    [Trait("Suite", "Once")]
    public async Task Kafka_sink(bool isExactlyOnce)
    {
        using var kafka = KafkaCluster.StandIn(brokers: 1);
        using var reader = await TopicReader.CreateAsync(kafka, 2, "cdc.public.items");
        await SinkConformance.RunAsync(new()
        {
            Open = _ => new(new KafkaSink(new()
            {
                BootstrapServers = kafka.BootstrapServers,
                TransactionalId = isExactlyOnce ? "t" : null,
            })),
            Read = async () => Rows((await reader.ReadToEndAsync()).Select(record => record.Value!)),
            Break = () =>
            {
                kafka.SetDown();
                return Task.FromResult(Async(() => kafka.SetUp()));
            },
        });
    }

    [Fact]
    public async Task Search_sink()
    {
        await using var search = await SearchServer.StartAsync(needsFaults: true);
        await SinkConformance.RunAsync(new()
        {
            Open = _ => new(new ElasticsearchSink(search.Options)),
            Read = async () => Rows((await search.DocumentsAsync()).Select(document => $"{{\"after\":{document.Split(' ', 2)[1]}}}")),
            Break = () =>
            {
                search.StandIn!.ItemFault = () => 429;
                return Task.FromResult(Async(() => search.StandIn.ItemFault = () => null));
            },
        });
    }

    [Fact]
    public async Task Webhook_sink()
    {
        await using var web = await WebServer.StartAsync();
        await RunAsync(
            () => new WebhookSink(new() { Url = web.Url }, accepted: new()),
            () => web.Accepted.SelectMany(request => JsonNode.Parse(request.Body)!.AsArray()).Select(change => change!.ToJsonString()),
            () =>
            {
                web.AnswerWith(_ => 503);
                return () => web.AnswerWith(_ => 200);
            });
    }

    [Fact]
    public async Task Notify_sink()
    {
        await using var rig = await Rig.CreateAsync();
        await using var listener = await rig.Db.OpenAsync();
        using var proxy = new FaultProxy(rig.Server.Port);
        var heard = new List<string>();
        listener.Notification += (_, notice) => heard.Add(notice.Payload);
        await listener.RunAsync("listen items_changes");
        await SinkConformance.RunAsync(new()
        {
            Open = token => BuiltInSinks.Notify("n", new() { Connection = rig.Db.UrlAt(proxy.Port) }).OpenAsync(token),
            Read = async () =>
            {
                // Notifications that are committed arrive ahead of a query's end.
                await listener.RunAsync("select");
                return Rows(heard);
            },
            Break = () =>
            {
                proxy.Cut();
                return Task.FromResult(Async(() => { }));
            },
        });
    }

    [Fact]
    public Task The_sample_plugin() => SinkConformance.RunAsync(new()
    {
        Open = _ => new(new CsvSink(_directory["csv"])),
        Read = () => Task.FromResult(File.ReadLines(_directory["csv/public.items.csv"])
            .Select(line => line.Replace("\"", "").Split(','))
            .Select(cells => (int.Parse(cells[2]), cells[3]))),
        Break = () => Task.FromResult(Async(Hide("csv"))),
    });

    [Theory]
    [InlineData("early", "does not have")]
    [InlineData("reversed", "in order")]
    [InlineData("heedless", "while the destination was broken")]
    public async Task A_sink_that_breaks_the_contract_fails_the_suite(string fault, string message)
    {
        var stored = new List<string>();
        var sink = new RecordingSink();
        var isBroken = false;
        sink.OnWrite = batch =>
        {
            if (fault != "early" && !isBroken)
            {
                var events = batch.Select(change => Encoding.UTF8.GetString(change.Encode(sink.Format).Span));
                stored.InsertRange(fault == "reversed" ? 0 : stored.Count, events);
            }

            return null;
        };

        var error = await Assert.ThrowsAsync<ConformanceException>(() => RunAsync(() => sink, () => stored, () =>
        {
            isBroken = true;
            return () => isBroken = false;
        }));

        Assert.Contains(message, error.Message);
    }

    [Theory]
    [InlineData("unwritten", "does not find the bookmark of the last batch")]
    [InlineData("kept elsewhere", "is not restored with its data")]
    [InlineData("deaf to gaps", "recorded with a gap")]
    public async Task A_sink_whose_bookmark_does_not_tell_the_truth_fails_the_suite(string fault, string message)
    {
        var sink = new KeepingSink { Fault = fault };

        var error = await Assert.ThrowsAsync<ConformanceException>(() => SinkConformance.RunAsync(sink.Harness()));

        Assert.Contains(message, error.Message);
        await SinkConformance.RunAsync(new KeepingSink().Harness());
    }

    [Fact]
    [Trait("Suite", "Once")]
    public async Task Search_sink_on_a_real_server_with_its_own_snapshots()
    {
        var real = await SharedServer.OpenSearchAsync();
        Assert.SkipWhen(real is null, "OpenSearch is not installed.");
        await using var search = await SearchServer.StartAsync();
        await SinkConformance.RunAsync(new()
        {
            Open = _ => new(new ElasticsearchSink(search.Options, search.Index)),
            Read = async () => Rows((await search.DocumentsAsync()).Select(document => $"{{\"after\":{document.Split(' ', 2)[1]}}}")),
            Backup = () => real.BackUpAsync(search.Index),
        });
    }

    private static IEnumerable<(int, string)> Rows(IEnumerable<string> events)
    {
        var rows = events.Select(line => JsonNode.Parse(line)!["after"]).OfType<JsonNode>();
        return [.. rows.Select(row => ((int)row["id"]!, (string)row["note"]!))];
    }

    private static Func<Task> Async(Action action) => () => Task.Run(action);

    private Task RunAsync(Func<ISink> open, Func<IEnumerable<string>> read, Func<Action>? breakIt = null, string? backedUp = null) =>
        SinkConformance.RunAsync(new()
        {
            Open = _ => new(open()),
            Read = () => Task.FromResult(Rows(read())),
            Break = breakIt is null ? null : () => Task.FromResult(Async(breakIt())),
            Backup = backedUp is null ? null : () => BackUpAsync(backedUp),
        });

    private Task<Func<Task>> BackUpAsync(string name) => FileBackup.TakeAsync(_directory[name]);

    /// <summary>Puts a file in a directory's place.</summary>
    private Action Hide(string name)
    {
        Directory.Move(_directory[name], _directory["hidden"]);
        File.WriteAllText(_directory[name], "");
        return () =>
        {
            File.Delete(_directory[name]);
            Directory.Move(_directory["hidden"], _directory[name]);
        };
    }
}
