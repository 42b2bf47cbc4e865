using System.Net;
using CdcService.Replication;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Keeps an index in Elasticsearch or OpenSearch equal to each table. It writes only whole documents, and those of one
/// row in order, so a replay always ends in the right state.
/// </summary>
internal sealed partial class ElasticsearchSink : IBookmarkSink
{
    // Merging a change's unchanged values brings a stored document into memory, so only this many are merged at a time.
    private const int MostMerges = 50;

    private readonly SearchClient _client;
    private readonly Indexes _indexes;
    private readonly BulkWriter _bulk;
    private readonly BatchWindow _window;
    private readonly IndexNames _names;
    private readonly IndexDefinitions _definitions;
    private readonly BookmarkIndex _bookmarks;
    private readonly ILogger _logger;

    /// <summary>Checks the options, and sends nothing.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public ElasticsearchSink(ElasticsearchSinkOptions options, string name = "", ILogger? logger = null)
    {
        if (options.Concurrency < 1)
            throw new CdcException(CdcErrorKind.Configuration, "A search sink's concurrency must be 1 or more.");
        _definitions = new IndexDefinitions(options.Indexes);
        _names = new IndexNames(options.Index);
        _logger = logger ?? NullLogger.Instance;
        _client = new SearchClient(options);
        _indexes = new Indexes(_client, _names, _definitions, _logger);
        _bulk = new BulkWriter(_client, options.Concurrency);
        _window = new BatchWindow(_bulk, options.Concurrency);
        _bookmarks = new BookmarkIndex(_client, name);
    }

    /// <summary>The registration that opened the sink, through which it asks for unchanged values to be fetched.</summary>
    private SinkRegistration? Registration { get; init; }

    /// <summary>The options are asked for each time that the sink is opened, since their secrets may change.</summary>
    public static SinkRegistration Register(string name, Func<ElasticsearchSinkOptions> options, ILogger? logger = null)
    {
        var first = options();
        var definitions = new IndexDefinitions(first.Indexes);
        SinkRegistration? registration = null;
        registration = new(name, _ => new(new ElasticsearchSink(options(), name, logger) { Registration = registration }))
        {
            RequiresKey = true,
            WhyRefused = table => TableRefusals.WhyRefused(table, definitions.RoutingOf(table)),
            // When a change of key is replayed, the old document may be gone, so it cannot supply the unchanged values.
            Unchanged = UnchangedValues.FetchOnKeyChange,
            Reader = new ElasticsearchReader(first, logger),
            NewIndexReader = id => new NewIndexReader(options(), id, logger),
            Check = token => IndexCheckup.ReachAsync(options(), token),
            Examine = (checkup, token) => IndexCheckup.ExamineAsync(options(), checkup, token),
        };
        return registration;
    }

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        foreach (var table in tables)
            Own(table);
        Bookmark? bookmark;
        try
        {
            bookmark = await _bookmarks.ReadAsync(history, [.. tables.Select(_names.Of).Distinct()], cancellationToken);
        }
        catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.Forbidden && e.Type != "cluster_block_exception")
        {
            _logger.NoBookmark(BookmarkIndex.Name);
            return Bookmark.NotKept;
        }

        foreach (var table in tables.Where(table => _bookmarks.Lost.Contains(_names.Of(table))))
            await _indexes.ReplaceLostAsync(table, cancellationToken);
        return bookmark;
    }

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
        await _bookmarks.WriteAsync(bookmark, cancellationToken);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var targets = await PrepareAsync(batch, cancellationToken);
        var indexes = targets.Values
            .SelectMany(ofTable => ofTable, (_, target) => target.Name)
            .Distinct()
            .ToList();
        await _bookmarks.CheckAsync(indexes, cancellationToken);

        var states = new DocumentStates(_client);
        foreach (var change in batch)
        {
            foreach (var target in change.Table is null ? [] : targets[change.Table])
            {
                if (change.Operation == Operation.Truncate || target.CannotRoute(change))
                {
                    await StartAsync(SettleAsync);
                    await _window.Finished;
                    await new DocumentSweeper(_client, _bulk).SweepAsync(target, change, batch, cancellationToken);
                    continue;
                }

                states.Add(target, change);
                if (states.Merges == MostMerges)
                    await StartAsync(SettleAsync);
            }
        }

        await StartAsync(FinishAsync);
        return Acknowledgement.When(_window.Finished);

        async Task StartAsync(Func<IEnumerable<Refusal>, Task> finish)
        {
            if (states.Merges > 0)
                await _window.Finished;
            var writes = await states.TakeAsync(cancellationToken);
            await _window.StartAsync(writes, batch, finish, cancellationToken);
        }

        async Task SettleAsync(IEnumerable<Refusal> refusals)
        {
            // If an index was deleted during the writes, they went to one that the server made, and its refusals mean nothing.
            await _bookmarks.RequireSameAsync(indexes, cancellationToken);
            var binding = refusals.Where(refusal => !IsOutvoted(refusal, targets));
            foreach (var (change, _, error) in binding.OrderBy(refusal => refusal.Change.Position))
            {
                if (!await batch.TrySetAsideAsync(change, error, cancellationToken))
                    throw error;
            }
        }

        async Task FinishAsync(IEnumerable<Refusal> refusals)
        {
            await SettleAsync(refusals);
            batch.ThrowIfDeposed();
            await _bookmarks.WriteAsync(batch.Bookmark, cancellationToken);
        }
    }

    public async ValueTask DisposeAsync()
    {
        // Disposing the client ends the requests that are still under way.
        _client.Dispose();
        await _window.Finished.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        _bulk.Dispose();
    }

    /// <summary>Returns the indexes of each table in a batch. A table that only loses rows may have none.</summary>
    private async Task<Dictionary<Table, IndexTarget[]>> PrepareAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var examples = new Dictionary<Table, Change>();
        foreach (var change in batch.Where(change => change.Table is not null))
        {
            if (!examples.TryGetValue(change.Table!, out var known) || known.After is null)
                examples[change.Table!] = change;
        }

        var targets = new Dictionary<Table, IndexTarget[]>();
        foreach (var (table, example) in examples)
            targets[table] = await TargetsOfAsync(example, cancellationToken);

        var inexact = targets
            .SelectMany(entry => entry.Value.Where(target => !target.Source.IsExact).Take(1), (entry, target) => (entry.Key, target))
            .ToDictionary();
        if (inexact.Count > 0 && Registration?.Unchanged != UnchangedValues.Fetch)
            StartFetching(batch, inexact);
        return targets;
    }

    /// <summary>An index that does not give a document back as it was sent cannot supply unchanged values, so the source must.</summary>
    private void StartFetching(ChangeBatch batch, Dictionary<Table, IndexTarget> inexact)
    {
        Registration?.Unchanged = UnchangedValues.Fetch;
        foreach (var change in batch.Where(change => change.HasUnchanged))
        {
            if (inexact.TryGetValue(change.Table!, out var target))
                throw new IOException($"the index {target.Name} alters its documents, so unchanged values are fetched from now on");
        }
    }
}
