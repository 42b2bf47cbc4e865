using System.Runtime.CompilerServices;
using CdcService.Replication;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// Keeps an index in Meilisearch equal to each table. It writes only whole documents, and acknowledges a batch when its tasks and
/// then its bookmark's task have succeeded.
/// </summary>
internal sealed partial class MeilisearchSink : IBookmarkSink
{
    private const long SmallestPayload = 1024;

    private readonly ConditionalWeakTable<Table, Shape> _shapes = [];
    private readonly bool _roundsNumbers;
    private readonly IndexNames _names;
    private readonly IndexSettings _settings;
    private readonly MeilisearchClient _client;
    private readonly TaskQueue _tasks;
    private readonly BookmarkStore _bookmarks;
    private readonly IndexWatch _watch;
    private readonly SettingsWriter _settingsWriter;
    private readonly Indexes _indexes;
    private readonly TaskWindow _window;
    private readonly DocumentBuilder _builder;
    private readonly BookmarkWriter _bookmarkWriter;
    private Task _settled = Task.CompletedTask;

    /// <summary>Checks the options, and sends nothing.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public MeilisearchSink(MeilisearchSinkOptions options, string name, ILogger logger)
    {
        if (options.Concurrency < 1)
            throw MeilisearchClient.Invalid("concurrency must be 1 or more.");
        if (options.MaxPayload < SmallestPayload)
            throw MeilisearchClient.Invalid("maxPayload must be 1 kB or more.");
        _roundsNumbers = options.RoundNumbers;
        _names = new IndexNames(options);
        _settings = new IndexSettings(options.Indexes);
        _client = new MeilisearchClient(options);
        _tasks = new TaskQueue(_client, logger);
        _bookmarks = new BookmarkStore(_client, _tasks, _names.Bookmarks, name);
        _watch = new IndexWatch(_client, _bookmarks);
        _settingsWriter = new SettingsWriter(_client, _tasks, logger);
        _indexes = new Indexes(_client, _tasks, _bookmarks, _watch, _settings, _settingsWriter, logger);
        _window = new TaskWindow(new DocumentSender(_client, _tasks, options.MaxPayload), _watch, options.Concurrency);
        _builder = new DocumentBuilder(_client, _window);
        _bookmarkWriter = new BookmarkWriter(_bookmarks, _watch);
    }

    /// <summary>The registration that opened the sink, through which it asks for unchanged values to be fetched.</summary>
    private SinkRegistration? Registration { get; init; }

    /// <summary>The options are asked for each time that the sink is opened, since their secrets may change.</summary>
    public static SinkRegistration Register(string name, Func<MeilisearchSinkOptions> options, ILogger? logger = null)
    {
        var log = logger ?? NullLogger.Instance;
        var first = options();
        var names = new IndexNames(first);
        SinkRegistration? registration = null;
        registration = new(name, _ => new(new MeilisearchSink(options(), name, log) { Registration = registration }))
        {
            RequiresKey = true,
            WhyRefused = table => names.Of(table) == names.Bookmarks
                ? $"The index of {table} would be the one that has the bookmarks. Set another bookmarkIndex."
                : DocumentJson.WhyRefused(table),

            // When a change of key is replayed, the old document may be gone, so it cannot supply the unchanged values.
            Unchanged = UnchangedValues.FetchOnKeyChange,

            // Each round of the server's indexing has a high fixed cost, and it takes all that is queued for the index.
            BatchBytes = 4 * 1024 * 1024,
            BufferBytes = 32 * 1024 * 1024,
            Reader = new MeilisearchReader(options, first.RoundNumbers, log),
            NewIndexReader = id => new MeilisearchReader(options, first.RoundNumbers, log, id),
            Check = token => MeilisearchCheckup.ReachAsync(options(), token),
            Examine = (checkup, token) => MeilisearchCheckup.ExamineAsync(options(), checkup, token),
        };
        return registration;
    }

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        if (_names.FindCollision(tables) is { } collision)
            throw new SinkException(collision);
        if (tables.Any(DocumentJson.HasVectors))
            Registration?.Unchanged = UnchangedValues.Fetch;

        foreach (var table in tables)
            _indexes.Meet(table);
        var bookmark = await _bookmarks.OpenAsync(history, [.. tables.Select(_names.Of)], cancellationToken);

        // Settings apply at once, even to a table that is empty or does not change.
        foreach (var table in tables.Where(table => !_indexes.IsAnothers(_names.Of(table), table)))
        {
            var hasSettings = _settings.Of(table).Count > 0;
            await _indexes.PrepareAsync(_names.Of(table), table, creates: hasSettings, reindex: null, cancellationToken);
        }

        return bookmark;
    }

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
        await _bookmarks.SaveAsync(bookmark, cancellationToken);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var written = new HashSet<string>();
        foreach (var change in batch)
        {
            if (change.Table is not { } table)
                continue;
            var shape = ShapeOf(table);
            if (change.HasUnchanged && shape.HasVectors)
                RequireFetching(table);
            await WriteAsync(change, shape, shape.Index, reindex: null);
            if (_reindex is { } id)
                await WriteAsync(change, shape, IndexNames.OfReindex(shape.Index, id), id);
        }

        await SendAsync();
        _bookmarkWriter.Add(batch, _settled, written, cancellationToken);
        return Acknowledgement.When(_bookmarkWriter.Durable);

        async ValueTask WriteAsync(Change change, Shape shape, string index, long? reindex)
        {
            var isTruncate = change.Operation == Operation.Truncate;
            var hasRow = change.After is not null;
            if (isTruncate || (hasRow && _indexes.IsAnothers(index, change.Table!)))
            {
                await SendAsync();
                await Task.WhenAll(_bookmarkWriter.Durable, _settled);
            }

            if (!await _indexes.PrepareAsync(index, change.Table!, creates: hasRow, reindex, cancellationToken))
                return;
            written.Add(index);
            if (isTruncate)
            {
                await _indexes.ClearAsync(index, cancellationToken);
                return;
            }

            _builder.Add(change, index, shape.Json, isOutvoted: _reindex != reindex);
            if (_builder.IsFull)
                await _builder.BuildAsync(cancellationToken);
            if (_builder.Writes.Bytes >= DocumentSender.RequestBytes)
                await SendAsync();
        }

        async Task SendAsync()
        {
            var writes = await _builder.TakeAsync(cancellationToken);
            _settled = await _window.StartAsync(writes, batch, cancellationToken);
        }
    }

    public async ValueTask DisposeAsync()
    {
        // Disposing the client ends the requests that are still under way. The next sink waits for the tasks that are left.
        _client.Dispose();
        await Task.WhenAll(_bookmarkWriter.Durable, _settled).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }

    private Shape ShapeOf(Table table)
    {
        if (_shapes.TryGetValue(table, out var known))
            return known;

        // A name that only the sink still has comes without an OID.
        if (table.Oid != 0)
            _indexes.Meet(table);
        var shape = new Shape(_names.Of(table), new DocumentJson(table, _roundsNumbers), DocumentJson.HasVectors(table));
        _shapes.Add(table, shape);
        return shape;
    }

    /// <summary>The index does not give vectors back, so it cannot supply those that are unchanged, and the source must.</summary>
    private void RequireFetching(Table table)
    {
        if (Registration is null or { Unchanged: UnchangedValues.Fetch })
            return;
        Registration.Unchanged = UnchangedValues.Fetch;
        throw new IOException($"{table} has the column {DocumentJson.Vectors}, so unchanged values are fetched from now on");
    }

    private sealed record Shape(string Index, DocumentJson Json, bool HasVectors);
}
