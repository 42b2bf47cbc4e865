using CdcService.Replication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>
/// The hash that holds a sink's bookmark. Every write is one script that also moves the bookmark, and that does nothing unless the
/// write before it is the last that the server has had. So several writes can be in flight without a hole or a repeat, and none
/// lands on a server that has lost data or that another instance has written to.
/// </summary>
internal sealed class BookmarkKey(RedisClient client, string key)
{
    private const string Format = "1";

    // A script that fails is not rolled back. The first HSET meets a full memory or a missing right before anything is changed.
    private const string Opening = $"""
        if (redis.call('HGET', KEYS[1], 'write') or '') ~= ARGV[1] then return 0 end
        redis.call('HSET', KEYS[1], 'format', '{Format}')
        """;

    private const string Closing = """
        redis.call('HSET', KEYS[1], 'write', ARGV[2], 'bookmark', ARGV[3])
        return 1
        """;

    private static readonly TimeSpan WatchInterval = TimeSpan.FromSeconds(2);

    private readonly string _session = Guid.NewGuid().ToString("N");
    private readonly Lock _sending = new();
    private long _writes;
    private string _lastWrite = "";
    private string _bookmark = "";

    public string Key => key;

    /// <summary>A prefix has one cache, so that no repair removes another's rows. Streams may be shared by sinks of other names.</summary>
    public static BookmarkKey Of(string sink, RedisSinkOptions options, RedisClient client) =>
        new(client, options.Mode == RedisMode.Cache ? $"{options.Prefix}#cache" : $"{options.Prefix}#streams:{sink}");

    /// <summary>Makes the script of a write. Its own keys begin at <c>KEYS[2]</c>, and its own arguments at <c>ARGV[4]</c>.</summary>
    public static string ScriptOf(string body) => $"{Opening}\n{body}\n{Closing}";

    /// <summary>
    /// Reads the bookmark, and begins this sink's writes with an empty one. Whatever an earlier instance still sends is then refused.
    /// </summary>
    public async Task<Bookmark?> TakeOverAsync(History history, CancellationToken cancellationToken)
    {
        var found = await ReadAsync(history, cancellationToken);
        await WriteAsync(ScriptOf(""), [], [], bookmark: null, cancellationToken);
        return found;
    }

    /// <summary>Reads the bookmark. Returns null if there is none.</summary>
    /// <param name="history">The pipeline's history, or null to accept that of any pipeline.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    public async Task<Bookmark?> ReadAsync(History? history, CancellationToken cancellationToken)
    {
        var fields = await client.AnswerAsync(client.Database.HashGetAsync(key, ["format", "write", "bookmark"]), cancellationToken);
        if (!fields[0].IsNull && fields[0] != Format)
        {
            throw new CdcException(
                CdcErrorKind.Failure, $"The key {key} in Redis has format version {fields[0]}, and this cdc reads {Format}. Upgrade cdc.");
        }

        _lastWrite = (string?)fields[1] ?? "";
        _bookmark = (string?)fields[2] ?? "";
        var found = _bookmark.Length > 0 ? Bookmark.Parse(_bookmark) : null;

        // Two pipelines that took the key from each other would refill their sinks without end.
        if (history is { } own && found is not null && found != Bookmark.Unknown && IsForeign(found.History, own))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The key {key} in Redis holds another pipeline's bookmark. Give this sink another prefix or, "
                + "if that pipeline is gone, delete the key.");
        }

        return found;

        static bool IsForeign(History other, History own) => other.Source != own.Source && other.Pipeline != own.Pipeline;
    }

    /// <summary>Sends a write before it returns. The task succeeds when the server has carried it out.</summary>
    /// <param name="script">A result of <see cref="ScriptOf"/>.</param>
    /// <param name="keys">The script's own keys.</param>
    /// <param name="arguments">The script's own arguments.</param>
    /// <param name="bookmark">The bookmark after the write, or null to leave it.</param>
    /// <param name="cancellationToken">Cancels the wait for the answer.</param>
    public async Task WriteAsync(
        string script,
        IReadOnlyCollection<RedisKey> keys,
        IReadOnlyCollection<RedisValue> arguments,
        Bookmark? bookmark,
        CancellationToken cancellationToken)
    {
        Task<RedisResult> request;
        lock (_sending)
        {
            var earlier = _lastWrite;
            _lastWrite = $"{_session}-{++_writes}";
            _bookmark = bookmark?.ToString() ?? _bookmark;

            // The script is sent whole. By its hash, the client might have to send it again, behind later writes.
            request = client.Database.ScriptEvaluateAsync(
                script, [key, .. keys], [earlier, _lastWrite, _bookmark, .. arguments], CommandFlags.NoScriptCache);
        }

        if ((int)await client.AnswerAsync(request, cancellationToken) == 0)
            throw Disturbed();
    }

    /// <summary>Throws once the server has lost the last write, even if there is nothing more to write.</summary>
    public async Task WatchAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            await Task.Delay(WatchInterval, cancellationToken);
            string expected;
            Task<RedisValue> request;
            lock (_sending)
            {
                expected = _lastWrite;
                request = client.Database.HashGetAsync(key, "write");
            }

            var found = (string?)await client.AnswerAsync(request, cancellationToken) ?? "";
            if (found != expected)
                throw Disturbed();
        }
    }

    private IOException Disturbed() =>
        new($"Redis at {client.Url} has lost data, or someone else has written {key}, so the sink is checked again");
}
