using CdcService.Testing;

namespace CdcService.Tests;

/// <summary>A plugin's sink, on the public contract alone: rows and a bookmark in memory.</summary>
public sealed class KeepingSink : IBookmarkSink, ISinkReader
{
    private readonly Lock _lock = new();
    private Dictionary<int, (string Note, string Json)> _rows = [];
    private string? _bookmark;

    /// <summary>The way in which the sink breaks the contract, or null if it keeps it.</summary>
    public string? Fault { get; init; }

    public List<int> Ids => Locked(() => _rows.Keys.Order().ToList());

    /// <summary>Copies the rows and the bookmark, and returns an action that restores them.</summary>
    public Action BackUp()
    {
        var (rows, bookmark) = Locked(() => (_rows.ToDictionary(), _bookmark));
        return () =>
        {
            lock (_lock)
            {
                _rows = rows;
                if (Fault != "kept elsewhere")
                    _bookmark = bookmark;
            }
        };
    }

    public SinkHarness Harness() => new()
    {
        Open = _ => new(this),
        Read = () => Task.FromResult(_rows.Select(row => (row.Key, row.Value.Note))),
        Backup = () =>
        {
            var restore = BackUp();
            return Task.FromResult(() => Task.Run(restore));
        },
    };

    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
        new(_bookmark is null ? null : Bookmark.Parse(_bookmark));

    public ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        _bookmark = Fault == "deaf to gaps" ? _bookmark : bookmark.ToString();
        return default;
    }

    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        lock (_lock)
        {
            foreach (var change in batch)
            {
                var id = change.Key!.Value.Get<int>("id");
                if (change.After is { } row)
                    _rows[id] = (row.Get<string>("note")!, row.ToString());
                else
                    _rows.Remove(id);
            }

            _bookmark = Fault == "unwritten" ? null : batch.Bookmark.ToString();
        }

        return new(Acknowledgement.Now);
    }

    public Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        foreach (var (id, row) in Locked(() => _rows.ToList()))
            contents.AddRow(tables[0], [$"{id}"], System.Text.Encoding.UTF8.GetBytes(row.Json));
        return Task.CompletedTask;
    }

    public ValueTask DisposeAsync() => default;

    private T Locked<T>(Func<T> read)
    {
        lock (_lock)
            return read();
    }
}
