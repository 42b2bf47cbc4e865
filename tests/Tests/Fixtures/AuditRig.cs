using System.Security.Cryptography;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Queries;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Removal;
using CdcService.Sinks.Audit.Signing;

namespace CdcService.Tests;

/// <summary>An erasable audit log in files or a table, with made-up changes. Change n commits n minutes into 2020.</summary>
internal sealed class AuditRig : IAsyncDisposable
{
    private Rig? _rig;
    private ISink? _sink;
    private int _changes;

    public TempDirectory Directory { get; } = new();

    public AuditSinkOptions Options { get; } = new() { Erasable = true, SegmentBytes = 3000 };

    public TestLog Log { get; } = new();

    public TestDatabase Db => _rig!.Db;

    public string[] Segments => [.. System.IO.Directory.GetFiles(Options.Directory!, "*.jsonl").Order(StringComparer.Ordinal)];

    public VerifyRequest Signed => new() { PublicKeys = SigningKey.LoadPublic(Directory["audit.pub"]), ChecksIndex = true };

    public static DateTime TimeOf(int change) => new DateTime(2020, 1, 1, 0, 0, 0, DateTimeKind.Utc).AddMinutes(change);

    public static async Task<AuditRig> CreateAsync(bool isTable = false, string? key = null, bool signs = false)
    {
        var rig = new AuditRig { _rig = isTable ? await Rig.CreateAsync() : null };
        rig.Options.Directory = isTable ? null : rig.Directory["audit"];
        rig.Options.Connection = isTable ? rig.Db.Url : null;
        rig.Options.Key = key;
        if (signs)
            rig.Sign();
        return rig;
    }

    /// <summary>A block of code from the manual's page on the format.</summary>
    public static string Script(string language, int index) =>
        Regex.Matches(Checkout.Read("docs/reference/audit-format.md"), $"```{language}\n(.*?)```", RegexOptions.Singleline)[index]
            .Groups[1].Value;

    /// <summary>Gives each line the hash that a log without a key needs, as a forger would.</summary>
    public static List<string> Rehashed(IEnumerable<string> lines, string? head = null)
    {
        head ??= new string('0', 64);
        var sealedLines = new List<string>();
        foreach (var line in lines)
        {
            var bytes = Encoding.UTF8.GetBytes(line);
            var covered = RecordTail.Of(bytes) is { IsErasable: true } tail ? tail.Erase(bytes) : bytes;
            head = Convert.ToHexStringLower(SHA256.HashData([.. Encoding.ASCII.GetBytes(head), .. covered[..^75]]));
            sealedLines.Add($"{line[..^66]}{head}\"}}");
        }

        return sealedLines;
    }

    public static string Blanked(string line)
    {
        var bytes = Encoding.UTF8.GetBytes(line);
        return Encoding.UTF8.GetString(RecordTail.Of(bytes)!.Value.Erase(bytes));
    }

    public void Sign()
    {
        using var key = ECDsa.Create(ECCurve.NamedCurves.nistP256);
        File.WriteAllText(Directory["audit.pem"], key.ExportPkcs8PrivateKeyPem());
        File.AppendAllText(Directory["audit.pub"], key.ExportSubjectPublicKeyInfoPem() + "\n");
        Options.Checkpoints = new() { PrivateKey = Directory["audit.pem"], File = Directory["checkpoints.jsonl"] };
    }

    /// <summary>Delivers changes to the sink, which is opened if need be and stays open.</summary>
    public async Task WriteAsync(params IEnumerable<(Operation Operation, int Id, string? Note, int? OldId)> changes)
    {
        var table = Synthetic.Table();
        var buffer = new ChangeBuffer();
        foreach (var (operation, id, note, oldId) in changes)
        {
            _changes++;
            var position = new Position(new Lsn((ulong)_changes), 1);
            var transaction = new Transaction((uint)_changes, position.Lsn, TimeOf(_changes), null);
            buffer.Add(table, position, id, note, operation, oldId, transaction: transaction);
        }

        await (await OpenAsync()).DeliverAsync(buffer.Batch());
    }

    public Task InsertAsync(int first, int count) =>
        WriteAsync(Enumerable.Range(first, count).Select(id => (Operation.Insert, id, (string?)$"note of {id}.", (int?)null)));

    public async Task<ISink> OpenAsync() => _sink ??= await AuditSink.OpenAsync(Options, Log);

    public async Task CloseAsync()
    {
        await (_sink?.DisposeAsync() ?? default);
        _sink = null;
    }

    public async Task<List<string>> LinesAsync() => _rig is null
        ? [.. Segments.SelectMany(LinesOf)]
        : await Db.ColumnAsync<string>("select record::text from cdc.audit order by seq");

    /// <summary>Replaces the closed log's records.</summary>
    public async Task ReplaceAsync(IEnumerable<string> lines)
    {
        if (_rig is null)
        {
            Array.ForEach(Segments, File.Delete);
            await File.WriteAllLinesAsync(Path.Combine(Options.Directory!, "00000000000000000001.jsonl"), lines);
            return;
        }

        var rows = lines.Select(line => $"(($j${line}$j$::json ->> 'seq')::bigint, $j${line}$j$)");
        await Db.ExecuteAsync($"delete from cdc.audit; insert into cdc.audit (seq, record) values {string.Join(',', rows)}");
    }

    /// <summary>Everything that is stored in the directory and the table, as text.</summary>
    public async Task<string> EverythingAsync()
    {
        var files = System.IO.Directory.GetFiles(Directory.Root, "*", SearchOption.AllDirectories)
            .Where(file => !Path.GetFileName(file).StartsWith('.'))
            .SelectMany(LinesOf);
        return string.Join('\n', files.Concat(_rig is null ? [] : await Db.ColumnAsync<string>("select a::text from cdc.audit a")));
    }

    public Task<AuditVerdict> VerifyAsync(VerifyRequest? request = null) =>
        new AuditLog(Options).VerifyAsync(request ?? new() { ChecksIndex = true }, default);

    public async Task<string?> ProblemAsync(VerifyRequest? request = null) => (await VerifyAsync(request)).Problem;

    public async Task<string?> PruneAsync(int beforeChange, string? archive = null)
    {
        var request = new PruneRequest(TimeOf(beforeChange), "ann", archive is null ? null : Directory[archive]);
        return (await Pruner.PruneAsync(Options, request, Log, default))?.Text;
    }

    public Task<EraseResult> EraseAsync(int id, params DeadLetterDirectory[] letters) =>
        Eraser.EraseAsync(Options, new("items", $"{id}", "ann", "A request") { DeadLetters = letters }, Log, default);

    public async Task<(List<AuditEntry> Entries, SearchResult Result)> FindAsync(AuditQuery query)
    {
        var entries = new List<AuditEntry>();
        var history = query.Key is null ? null : new RowHistory(query.Key, DateTime.MaxValue);
        var result = await AuditSearch.RunAsync(Options, query, Add, default);
        return (history?.Steps ?? entries, result);

        bool Add(ReadOnlyMemory<byte> record)
        {
            history?.Add(record);
            if (history is null)
                entries.Add(new AuditEntry(record));
            return true;
        }
    }

    /// <summary>The notes that a row has had, from a log that must show no damage.</summary>
    public async Task<List<string?>> HistoryAsync(int id, params string[] archives)
    {
        var paths = Array.ConvertAll(archives, name => Directory[name]);
        var (steps, result) = await FindAsync(new("items") { Key = new($"{id}"), Archives = paths });
        Assert.Null(result.Problem);
        return [.. steps.Select(step => step.After.GetValueOrDefault("note")?.Trim('"'))];
    }

    public async ValueTask DisposeAsync()
    {
        await CloseAsync();
        await (_rig?.DisposeAsync() ?? default);
        Directory.Dispose();
    }

    private static string[] LinesOf(string path)
    {
        using var reader = new StreamReader(new FileStream(path, FileMode.Open, FileAccess.Read, FileShare.ReadWrite));
        return reader.ReadToEnd().Split('\n', StringSplitOptions.RemoveEmptyEntries);
    }
}
