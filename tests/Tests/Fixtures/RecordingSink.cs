using System.Text;
using System.Text.Json.Nodes;
using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>A sink that keeps what it is given, and acknowledges or fails as a test scripts it.</summary>
public sealed class RecordingSink : ISink
{
    private readonly List<Change> _changes = [];
    private readonly List<string> _lines = [];
    private readonly List<int> _batchBytes = [];
    private volatile TaskCompletionSource? _withheld;

    public JsonFormat Format { get; set; } = new();

    /// <summary>Runs before a batch is recorded. It may throw, or return the acknowledgement to give.</summary>
    public Func<ChangeBatch, Acknowledgement?>? OnWrite { get; set; }

    public int Opened { get; private set; }

    public List<Change> Changes => Copy(_changes);

    public List<string> Lines => Copy(_lines);

    public List<int> BatchBytes => Copy(_batchBytes);

    public List<JsonNode> Events => Lines.ConvertAll(line => JsonNode.Parse(line)!);

    public int Count
    {
        get
        {
            lock (_changes)
                return _changes.Count;
        }
    }

    /// <summary>The <c>id</c> column of each change that has a key.</summary>
    public List<int> Ids => [.. Changes.Where(change => change.Key is not null).Select(change => change.Key!.Value.Get<int>("id"))];

    /// <summary>Each change as its operation and table.</summary>
    public List<string> Summary => Changes.ConvertAll(change => $"{change.Operation} {change.Table?.Name}".ToLowerInvariant());

    public SinkRegistration Register(string name) => new(name, _ =>
    {
        Opened++;
        return new ValueTask<ISink>(this);
    });

    public void Withhold() => _withheld = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);

    public void Release() => Interlocked.Exchange(ref _withheld, null)?.SetResult();

    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var acknowledgement = OnWrite?.Invoke(batch)
            ?? (_withheld is { } withheld ? Acknowledgement.When(withheld.Task) : Acknowledgement.Now);
        lock (_changes)
        {
            _lines.AddRange(batch.Select(change => Encoding.UTF8.GetString(change.Encode(Format).Span)));
            _batchBytes.Add(batch.Sum(change => change.Encode(Format).Length));
            _changes.AddRange(batch.Select(change => change.Clone()));
        }

        return new(acknowledgement);
    }

    public ValueTask DisposeAsync() => default;

    private List<T> Copy<T>(List<T> items)
    {
        lock (_changes)
            return [.. items];
    }
}
