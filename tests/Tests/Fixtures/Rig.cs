using System.Runtime.CompilerServices;
using CdcService.Configuration;
using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>A database of its own, and a pipeline in this process that streams it to <see cref="Sink"/>.</summary>
public sealed class Rig : IAsyncDisposable
{
    public const string Items = "create table items (id int primary key, note text)";

    private readonly PostgresServer? _ownServer;
    private CancellationTokenSource _stop = new();

    private Rig(TestDatabase database, PostgresServer? ownServer)
    {
        Db = database;
        _ownServer = ownServer;
        Options = new PipelineOptions
        {
            Source = new SourceOptions { Connection = database.Url, Slot = Slot, PollInterval = TimeSpan.FromMilliseconds(200) },
            StateDirectory = Cdc.Directory[".cdc"],
        };
        Options.Sinks.Add(Sink.Register("main"));
    }

    public TestDatabase Db { get; }

    public PostgresServer Server => Db.Server;

    public string Slot => Db.Name;

    public PipelineOptions Options { get; }

    public RecordingSink Sink { get; } = new();

    public TestLog Log { get; } = new();

    /// <summary>The cdc program, for tests that run it instead of the pipeline in this process.</summary>
    public CdcProgram Cdc { get; } = new HostedCdc();

    /// <summary>The port on which the program listens for HTTP, or null for none.</summary>
    public int? HttpPort { get; set; }

    public PipelineAdmin Admin => new(Options, Log);

    public Task Running { get; private set; } = Task.CompletedTask;

    public static async Task<Rig> CreateAsync(string schema = Items, string databaseOptions = "") =>
        await CreateAsync(await SharedServer.GetAsync(), owned: false, schema, databaseOptions);

    public static async Task<Rig> OnOwnServerAsync(string schema = Items, params string[] settings) =>
        await CreateAsync(await PostgresServer.StartAsync(settings), owned: true, schema, "");

    public RecordingSink AddSink(string name, params string[] tables)
    {
        var sink = new RecordingSink();
        Options.Sinks.Add(sink.Register(name));
        Options.Sinks[^1].Tables = tables.Length > 0 ? tables : null;
        return sink;
    }

    /// <summary>Writes the program's configuration from <see cref="Options"/>. The default sink is the file changes.jsonl.</summary>
    public void ConfigureProgram(params object[] sinks) => Cdc.Configure(new
    {
        http = new { listen = HttpPort is { } port ? $"127.0.0.1:{port}" : null },
        source = new
        {
            connection = Options.Source.Connection,
            slot = Slot,
            tables = Options.Source.Tables,
            snapshot = Options.Source.Snapshot.ToString(),
            autoBackfill = Options.Source.AutoBackfill,
            snapshotRowsPerSecond = Options.Source.SnapshotRowsPerSecond,
            pollInterval = $"{Options.Source.PollInterval.TotalMilliseconds}ms",
        },
        state = new { connection = Options.StateConnection },
        sinks = sinks.Length > 0 ? sinks : [new { name = "copy", type = "file", path = "changes.jsonl" }],
    });

    /// <summary>Gives <see cref="Sink"/> the rules of an entry of cdc.json, which may be written with single quotes.</summary>
    public void SetRules(string json, string? sink = null)
    {
        var reading = new Reading(Cdc.Directory.Root);
        var section = new ConfigSection(Node.Parse(json.Replace('\'', '"'), "rules"), "", "rules", reading);
        var registration = Options.Sinks.First(known => sink is null || known.Name == sink);
        RuleConfig.Read(section, registration);
        Assert.Empty(reading.Problems);
    }

    /// <summary>Puts other sinks in place of <see cref="Sink"/>.</summary>
    public void Use(params SinkRegistration[] sinks)
    {
        Options.Sinks.Clear();
        Array.ForEach(sinks, Options.Sinks.Add);
    }

    /// <summary>The sink "index", in search.db.</summary>
    public SinkRegistration Sqlite() => BuiltInSinks.Sqlite("index", Cdc.Directory["search.db"]);

    /// <summary>The sink "audit", in the directory of that name.</summary>
    public SinkRegistration Audit(long segmentBytes = 1 << 20) =>
        BuiltInSinks.Audit("audit", new() { Directory = Cdc.Directory["audit"], SegmentBytes = segmentBytes });

    public List<string> AuditRecords() =>
        [.. Directory.GetFiles(Cdc.Directory["audit"], "*.jsonl").Order(StringComparer.Ordinal).SelectMany(Cdc.Lines)];

    public Task<string?> IndexDifferenceAsync(string table = "items", TestDatabase? source = null) =>
        Fold.DifferenceAsync(source ?? Db, $"select * from {table}", SqliteIndex.Rows(Cdc.Directory["search.db"], table));

    public async Task<(bool IsOk, string Verdict)> VerifyAsync(string sink, bool repairs = false)
    {
        var result = await Admin.VerifyAsync(sink, repairs).InTime();
        return (result.IsOk, result.Verdict);
    }

    public Task<PipelineStatus> StatusAsync() => Admin.GetStatusAsync();

    /// <summary>Waits until <c>cdc status</c> shows a wait with this text.</summary>
    public Task WaitingAsync(string text) =>
        Until(async () => (await StatusAsync()).Waits.Any(wait => wait.Message.Contains(text)), $"\"{text}\" in the status");

    /// <summary>Makes a role that may log in, and has the pipeline connect as that.</summary>
    public async Task<string> ConnectAsAsync(string attributes = "replication")
    {
        var role = $"role_{Db.Name}";
        await Db.ExecuteAsync($"create role {role} login {attributes}");
        Options.Source.Connection = Db.UrlAt(Server.Port, role);
        return role;
    }

    public void LoseState() => Directory.Delete(Options.StateDirectory, recursive: true);

    public Task ResyncAsync() => Admin.ResyncAsync().InTime();

    public void Start()
    {
        _stop = new CancellationTokenSource();
        Running = new Pipeline(Options, Log).RunAsync(_stop.Token);
    }

    /// <summary>Starts the pipeline, and waits until it streams.</summary>
    public Task StartAsync()
    {
        var before = Log.Count("Streaming");
        Start();
        return Until(() => Log.Count("Streaming") > before);
    }

    public async Task StopAsync()
    {
        await _stop.CancelAsync();
        await Running.InTime();
    }

    public Task CatchUpAsync()
    {
        _stop = new CancellationTokenSource();
        Running = new Pipeline(Options, Log).RunUntilCaughtUpAsync(_stop.Token);
        return Running.InTime();
    }

    /// <summary>Creates the slot, runs each text as a transaction, and streams them all.</summary>
    public async Task<List<Change>> CaptureAsync(params string[] transactions)
    {
        await CatchUpAsync();
        await Db.ExecuteAsync(transactions);
        await CatchUpAsync();
        return Sink.Changes;
    }

    public Task BackfillAsync(string table, string? sink = null, string? where = null, bool truncate = false) =>
        Admin.BackfillAsync([table], sink, where, truncate);

    /// <summary>Waits until a running pipeline has made the sink equal to the tables.</summary>
    public async Task ConvergedAsync(params string[] tables)
    {
        string? difference = null;
        try
        {
            foreach (var table in tables)
                await Until(async () => (difference = await Fold.Of(Sink.Lines).DifferenceAsync(Db, table)) is null);
        }
        catch (TimeoutException)
        {
            Assert.Fail(difference!);
        }
    }

    public async Task<CdcException> FailsAsync(CdcErrorKind kind, string text)
    {
        var error = await Assert.ThrowsAnyAsync<CdcException>(
            () => Running.IsCompleted && !Running.IsFaulted ? CatchUpAsync() : Running.InTime());
        Running = Task.CompletedTask;
        Assert.Contains(text, error.Message);
        Assert.Equal(kind, error.Kind);
        return error;
    }

    public Task Until(Func<bool> condition, [CallerArgumentExpression(nameof(condition))] string what = "") =>
        Until(() => Task.FromResult(condition()), what);

    /// <summary>Like <see cref="Wait"/>, and fails at once if the pipeline does.</summary>
    public Task Until(Func<Task<bool>> condition, [CallerArgumentExpression(nameof(condition))] string what = "") => Wait.Until(
        async () =>
        {
            if (Running.IsFaulted)
                await Running;
            return await condition();
        },
        what);

    public Task LoggedAsync(string text) => Until(() => Log.Count(text) > 0, $"\"{text}\" in the log");

    public Task ReceivedAsync(int count) => Until(() => Sink.Count >= count, $"{count} changes");

    public Task<Lsn> ConfirmedAsync() => Db.ConfirmedAsync(Slot);

    /// <summary>Waits until all that is in the log now has been confirmed.</summary>
    public async Task SettleAsync()
    {
        var end = await Db.WalEndAsync();
        await Until(async () => await ConfirmedAsync() >= end);
    }

    /// <summary>Waits until the server has had a status update that was sent after this call.</summary>
    public async Task NextStatusUpdateAsync()
    {
        var now = await Db.ScalarAsync<string>("select clock_timestamp()::text");
        await Db.Until(
            $"select reply_time > '{now}' from pg_stat_replication join pg_replication_slots on active_pid = pid"
            + $" where slot_name = '{Slot}'");
    }

    public async Task DropSlotAsync()
    {
        await Db.Until($"select not exists (select from pg_replication_slots where database = '{Db.Name}' and active)");
        await Db.ExecuteAsync($"select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = '{Db.Name}'");
    }

    public async Task AssertMirrorsAsync(RecordingSink sink, params string[] tables)
    {
        var fold = Fold.Of(sink.Lines);
        foreach (var table in tables)
            Assert.Null(await fold.DifferenceAsync(Db, table));
    }

    public async ValueTask DisposeAsync()
    {
        TestContext.Current.TestOutputHelper?.WriteLine(Log.ToString());
        Sink.Release();
        await _stop.CancelAsync();
        await Task.WhenAny(Running).InTime();
        if (_ownServer is not null)
            await _ownServer.DisposeAsync();
        else
            await DropSlotAsync();
        Cdc.Dispose();
    }

    private static async Task<Rig> CreateAsync(PostgresServer server, bool owned, string schema, string databaseOptions)
    {
        var rig = new Rig(await server.CreateDatabaseAsync(databaseOptions), owned ? server : null);
        await rig.Db.ExecuteAsync(schema);
        return rig;
    }
}
