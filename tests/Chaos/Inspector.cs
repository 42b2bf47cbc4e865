using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>
/// Checks that every sink is equal to the source, unless cdc has reported that it is not. After such a report it does
/// what an operator would do, and then every sink must be equal. It reads the sinks without cdc's help.
/// </summary>
internal sealed class Inspector(Stage stage, Bank bank)
{
    private readonly Checker _file = new(isRuled: false), _kafka = new(isRuled: false);
    private Checker _audit = new(isRuled: true) { IsOnce = true };
    private int _logRead;

    public List<string> Violations { get; } = [];

    public int Checks { get; private set; }

    public int Resyncs { get; private set; }

    public int Repairs { get; private set; }

    public string Summary => $"file {_file.Events:N0} events ({_file.Repeats:N0} repeats), Kafka {_kafka.Events:N0} ({_kafka.Repeats:N0})";

    /// <summary>Starts the audit log's check over, because that log is no longer the one that was read so far.</summary>
    public void ForgetAudit() => _audit = new(isRuled: true) { IsOnce = true };

    /// <param name="after">The fault before this check.</param>
    /// <param name="mayHaveGap">Whether that fault can lose changes. If not, calling it a gap is a violation too.</param>
    public Task CheckAsync(string after, bool mayHaveGap) => bank.WhileClosedAsync(async () =>
    {
        var found = new List<string>();
        var mark = await bank.MarkAsync();
        var hadGap = !await stage.SettleAsync(mark);
        if (hadGap)
        {
            if (!mayHaveGap)
                found.Add("cdc reports a gap where there is none");
            await ResyncAsync(found);
        }

        var log = stage.Log;
        var mayBeLate = log.IndexOf("cdc verify --sink kafka --repair", _logRead, StringComparison.Ordinal) >= 0;
        _logRead = log.Length;
        if (mayBeLate)
        {
            Repairs++;
            await RunAsync("verify", "--sink", "kafka", "--repair");
        }

        await CompareAsync(found, hadGap, mayBeLate);
        Violations.AddRange(found.Select(violation => $"{violation} (after: {after})"));
        Checks++;
    });

    private async Task CompareAsync(List<string> found, bool hadGap, bool mayBeLate)
    {
        var records = (await stage.Topic.ReadToEndAsync())
            .Select(record => record.Value)
            .OfType<string>();
        Add("file", await _file.ViolationsAsync(stage.Database, stage.Cdc.Lines(), hadGap));
        Add("kafka", await _kafka.ViolationsAsync(stage.Database, records, hadGap || mayBeLate));
        Add("audit", await _audit.ViolationsAsync(stage.Database, stage.AuditRecords(), hadGap));
        Add("sqlite", await Stage.DifferencesAsync(stage.Database, isRuled: true, SqliteRowsOf));
        if (stage.Search is not null)
            Add("opensearch", await Stage.RuledDifferencesAsync(stage.Database, stage.DocumentsAsync));
        foreach (var destination in stage.Destinations)
            Add(destination.Name, await destination.ViolationsAsync(stage.Database, hadGap));

        List<string> SqliteRowsOf(string table) => SqliteIndex.Rows(stage.Cdc.Directory["search.db"], table);

        void Add(string sink, IEnumerable<string> violations) => found.AddRange(violations.Select(violation => $"{sink}: {violation}"));
    }

    private async Task ResyncAsync(List<string> found)
    {
        if (!stage.Service.HasExited)
            await stage.EndServiceAsync(PosixSignalNumber.Kill);
        else if (await stage.CollectServiceAsync() is not 3 and var code)
            throw new InvalidOperationException($"The service ended by itself, with the exit code {code}.");
        var gaps = GapRecords();
        await RunAsync("resync", "--yes");
        Resyncs++;
        stage.StartService();
        if (!await stage.SettleAsync(await bank.MarkAsync()))
            throw new InvalidOperationException("The gap stands after a resync.");
        if (GapRecords() != gaps + 1)
            found.Add("audit: the gap is not recorded once");
        await RunAsync("audit", "verify");
    }

    private int GapRecords() =>
        Directory.Exists(stage.Cdc.Directory["audit"]) ? stage.AuditRecords().Count(record => record.Contains("cdc.gap")) : 0;

    private async Task RunAsync(params string[] arguments)
    {
        using var command = stage.Cdc.Start(arguments);
        await command.SucceedAsync(TimeSpan.FromMinutes(4));
    }
}
