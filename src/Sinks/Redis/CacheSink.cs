using CdcService.Replication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>Keeps a key for each row. A batch and its bookmark are written in one step.</summary>
internal sealed class CacheSink(RedisClient client, BookmarkKey bookmarkKey, RedisSinkOptions options) : IBookmarkSink
{
    private const long EarlierBytesAtOnce = 4 * 1024 * 1024;

    // Each key has one argument, which is its row. A key with an empty argument, or none, is deleted.
    private static readonly string Script = BookmarkKey.ScriptOf("""
        local call, keys, args = redis.call, KEYS, ARGV
        for i = 2, #keys do
          local row = args[i + 2] or ''
          if row == '' then call('UNLINK', keys[i]) else call('SET', keys[i], row) end
        end
        """);

    private readonly CacheKeys _keys = new(options.Prefix);
    private Task _lastWrite = Task.CompletedTask;

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        if (await bookmarkKey.TakeOverAsync(history, cancellationToken) is { } found)
            return found;
        await foreach (var _ in RowsOfAsync([.. tables.Select(_keys.StartOf)], cancellationToken))
            return Bookmark.Unknown;
        return null;
    }

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
        await bookmarkKey.WriteAsync(Script, [], [], bookmark, cancellationToken);

    public Task WatchAsync(CancellationToken cancellationToken) => bookmarkKey.WatchAsync(cancellationToken);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // Unchanged values come from the cache's own rows, which may be far larger than the batch. So it is written in parts.
        var sizes = await EarlierSizesAsync(batch, cancellationToken);
        var earlierKeys = new HashSet<string>();
        var earlierBytes = 0L;
        var start = 0;
        for (var end = 1; end <= batch.Count; end++)
        {
            if (EarlierKeyOf(batch[end - 1]) is { } key && earlierKeys.Add(key))
                earlierBytes += sizes[key];
            if (end < batch.Count && earlierBytes < EarlierBytesAtOnce)
                continue;
            var edits = new CacheEdits(_keys, await ReadAsync(earlierKeys, cancellationToken), options.BigNumbersAsStrings);
            await WritePartAsync(batch, start, end, edits, cancellationToken);
            earlierKeys.Clear();
            earlierBytes = 0;
            start = end;
        }

        return Acknowledgement.When(_lastWrite);
    }

    public ValueTask DisposeAsync() => client.DisposeAsync();

    private string? EarlierKeyOf(Change change) =>
        change is { HasUnchanged: true, Key: not null } ? CacheEdits.EarlierKeyOf(change, _keys) : null;

    private async Task<Dictionary<string, long>> EarlierSizesAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        string[] keys = [.. batch.Select(EarlierKeyOf).OfType<string>().Distinct()];
        var requests = keys.Select(key => client.Database.StringLengthAsync(key));
        var sizes = await client.AnswerAsync(Task.WhenAll(requests), cancellationToken);
        return keys.Zip(sizes).ToDictionary();
    }

    private async Task<Dictionary<string, ReadOnlyMemory<byte>>> ReadAsync(HashSet<string> keys, CancellationToken cancellationToken)
    {
        if (keys.Count == 0)
            return [];
        await _lastWrite;
        var request = client.Database.StringGetAsync([.. keys.Select(key => (RedisKey)key)]);
        var rows = await client.AnswerAsync(request, cancellationToken);
        return keys.Zip(rows).ToDictionary(row => row.First, row => (ReadOnlyMemory<byte>)row.Second);
    }

    private async Task WritePartAsync(ChangeBatch batch, int start, int end, CacheEdits edits, CancellationToken cancellationToken)
    {
        for (var i = start; i < end; i++)
        {
            var bytes = batch[i].Table is null ? 0 : edits.Apply(batch[i], client.LargestValue);
            if (bytes > client.LargestValue)
                await LargeValues.RefuseAsync(batch, batch[i], bytes, client, cancellationToken);
        }

        if (edits.Truncated.Count > 0)
            await EmptyAsync(edits.Truncated, cancellationToken);
        RedisKey[] keys = [.. edits.Rows.Keys.Select(key => (RedisKey)key)];
        RedisValue[] rows = [.. edits.Rows.Values.Select(row => row.IsEmpty ? RedisValue.EmptyString : (RedisValue)row)];
        var bookmark = end == batch.Count ? batch.Bookmark : batch.BookmarkAfter(end);
        _lastWrite = bookmarkKey.WriteAsync(Script, keys, rows, bookmark, cancellationToken);
    }

    /// <summary>The bookmark stays before the truncate until every key is gone, so a failure in between has it sent again.</summary>
    private async Task EmptyAsync(HashSet<string> starts, CancellationToken cancellationToken)
    {
        await _lastWrite;
        await foreach (var keys in RowsOfAsync(starts, cancellationToken))
            await bookmarkKey.WriteAsync(Script, keys, [], bookmark: null, cancellationToken);
    }

    private IAsyncEnumerable<RedisKey[]> RowsOfAsync(HashSet<string> starts, CancellationToken cancellationToken) => client
        .ScanAsync(_keys.PatternOf(starts), cancellationToken)
        .Select(keys => Array.FindAll(keys, key => starts.Contains(_keys.StartIn(key!))))
        .Where(keys => keys.Length > 0);
}
