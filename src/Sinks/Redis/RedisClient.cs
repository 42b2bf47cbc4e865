using System.Runtime.CompilerServices;
using CdcService.Replication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>One connection to a server or a cluster. Its requests are carried out in the order in which they are made.</summary>
internal sealed class RedisClient : IAsyncDisposable
{
    private const int KeysAtOnce = 1000;

    // The doctor gives a sink ten seconds, and should hear the cause before they are over.
    private static readonly TimeSpan LongestConnect = TimeSpan.FromSeconds(8);

    private readonly ConnectionMultiplexer _connection;

    private RedisClient(ConnectionMultiplexer connection, RedisUrl url)
    {
        _connection = connection;
        Url = url;
        Database = connection.GetDatabase(url.Database);
    }

    public RedisUrl Url { get; }

    public IDatabase Database { get; }

    public bool IsCluster => Primaries[0].ServerType == ServerType.Cluster;

    /// <summary>The most bytes that the server takes as one value.</summary>
    public long LargestValue { get; private set; } = 512 * 1024 * 1024;

    private IServer[] Primaries => Array.FindAll(_connection.GetServers(), server => !server.IsReplica) is [_, ..] primaries
        ? primaries
        : throw new IOException($"Redis at {Url} is a replica. Give the sink the primary's address");

    public static async Task<RedisClient> ConnectAsync(RedisSinkOptions options, CancellationToken cancellationToken)
    {
        var url = RedisUrl.Parse(options.Url) ?? throw new CdcException(CdcErrorKind.Configuration, "A Redis sink's url is wrong.");
        var client = new RedisClient(await OpenAsync(options, url, cancellationToken), url);
        try
        {
            client.RequireUsable(options);
            await client.RequireLoginAsync(options, cancellationToken);
            if (long.TryParse(await client.SettingAsync("proto-max-bulk-len", cancellationToken), out var largest))
                client.LargestValue = largest;
            return client;
        }
        catch
        {
            await client.DisposeAsync();
            throw;
        }
    }

    /// <summary>Waits for a request. Its failure becomes one that names the server and the fix.</summary>
    public async Task<T> AnswerAsync<T>(Task<T> request, CancellationToken cancellationToken)
    {
        try
        {
            return await request.WaitAsync(cancellationToken);
        }
        catch (Exception e) when (RedisErrors.IsOfClient(e))
        {
            throw RedisErrors.Explain(Url, e);
        }
    }

    /// <summary>Reads one of the server's settings. Returns null if the server or the user's rights hide it.</summary>
    public async Task<string?> SettingAsync(string name, CancellationToken cancellationToken)
    {
        var found = await AnswerAsync(UnlessRefusedAsync(() => Primaries[0].ConfigGetAsync(name)), cancellationToken);
        return found is [var setting] ? setting.Value : null;
    }

    /// <summary>Reads the fields of INFO. There are none if the user's rights hide them.</summary>
    public async Task<ILookup<string, string>> InfoAsync(CancellationToken cancellationToken)
    {
        var sections = await AnswerAsync(UnlessRefusedAsync(() => Primaries[0].InfoAsync()), cancellationToken);
        return (sections ?? []).SelectMany(section => section).ToLookup(field => field.Key, field => field.Value);
    }

    /// <summary>Finds the keys that match a pattern of SCAN, some at a time. A key may come twice.</summary>
    public async IAsyncEnumerable<RedisKey[]> ScanAsync(string pattern, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        var page = new List<RedisKey>();
        foreach (var server in Primaries)
        {
            var keys = server.KeysAsync(Url.Database, pattern, KeysAtOnce).GetAsyncEnumerator(cancellationToken);
            while (await AnswerAsync(keys.MoveNextAsync().AsTask(), cancellationToken))
            {
                page.Add(keys.Current);
                if (page.Count < KeysAtOnce)
                    continue;
                yield return [.. page];
                page.Clear();
            }
        }

        if (page.Count > 0)
            yield return [.. page];
    }

    /// <summary>Deletes keys, which in a cluster may be in any slots. Returns how many there were.</summary>
    public async Task<long> DeleteAsync(IEnumerable<RedisKey> keys, CancellationToken cancellationToken)
    {
        var requests = keys
            .GroupBy(_connection.HashSlot)
            .SelectMany(slot => slot.Chunk(KeysAtOnce))
            .Select(some => Database.KeyDeleteAsync(some));
        var counts = await AnswerAsync(Task.WhenAll(requests), cancellationToken);
        return counts.Sum();
    }

    /// <summary>Closes without waiting for answers, since whatever is unanswered will be sent again.</summary>
    public async ValueTask DisposeAsync()
    {
        await _connection.CloseAsync(allowCommandsToComplete: false);
        await _connection.DisposeAsync();
    }

    private static async Task<ConnectionMultiplexer> OpenAsync(RedisSinkOptions options, RedisUrl url, CancellationToken cancellationToken)
    {
        var connecting = ConnectionMultiplexer.ConnectAsync(ConfigurationOf(options, url));
        try
        {
            return await connecting.WaitAsync(cancellationToken);
        }
        catch (OperationCanceledException)
        {
            // Connecting cannot be cancelled, so a connection that comes about later is closed then.
            _ = connecting.ContinueWith(
                late => late.Result.Dispose(),
                CancellationToken.None,
                TaskContinuationOptions.OnlyOnRanToCompletion,
                TaskScheduler.Default);
            throw;
        }
        catch (Exception e) when (RedisErrors.IsOfClient(e))
        {
            throw RedisErrors.Explain(url, e);
        }
    }

    private static ConfigurationOptions ConfigurationOf(RedisSinkOptions options, RedisUrl url) => new()
    {
        EndPoints = { { url.Host, url.Port } },
        User = options.Username ?? url.Username,
        Password = options.Password ?? url.Password,
        Ssl = url.UsesTls,
        SslClientAuthenticationOptions = url.UsesTls ? Tls.Of(options) : null,
        ClientName = "cdc",
        ConnectTimeout = (int)Math.Min(options.Timeout.TotalMilliseconds, LongestConnect.TotalMilliseconds),
        AsyncTimeout = (int)options.Timeout.TotalMilliseconds,

        // The pipeline retries, so the client neither tries again nor keeps requests for a later connection.
        AbortOnConnectFail = true,
        ConnectRetry = 1,
        BacklogPolicy = BacklogPolicy.FailFast,

        // The client's own key and channel would need more rights.
        TieBreaker = "",
        ConfigurationChannel = "",

        // The client counts INFO and CONFIG GET as administration.
        AllowAdmin = true,

        // The details name keys, which hold values of rows.
        IncludeDetailInExceptions = false,
    };

    private static async Task<T?> UnlessRefusedAsync<T>(Func<Task<T>> request)
        where T : class
    {
        try
        {
            return await request();
        }
        catch (Exception e) when (e is RedisServerException or RedisCommandException)
        {
            return null;
        }
    }

    /// <summary>If the default user needs no password, the client goes on as that user after a refused login, and says nothing.</summary>
    private async Task RequireLoginAsync(RedisSinkOptions options, CancellationToken cancellationToken)
    {
        var user = options.Username ?? Url.Username;
        var password = options.Password ?? Url.Password;
        if ((user ?? password) is not null)
            await AnswerAsync(Database.ExecuteAsync("AUTH", user is null ? [password!] : [user, password ?? ""]), cancellationToken);
    }

    private void RequireUsable(RedisSinkOptions options)
    {
        if (Primaries[0].ServerType == ServerType.Sentinel)
            throw new CdcException(CdcErrorKind.Configuration, $"{Url} is a Redis sentinel. Give the sink the primary's address.");
        if (IsCluster && options.Mode != RedisMode.Invalidate && !KeyText.HasHashTag(options.Prefix))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"Redis at {Url} is a cluster, where only keys of one slot can be written in one step. "
                + "Give the sink's prefix a hash tag, as in \"prefix\": \"{cdc}:\".");
        }
    }
}
