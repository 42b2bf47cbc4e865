using CdcService.Replication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>What <c>cdc doctor</c> checks. It writes nothing.</summary>
internal sealed class RedisCheckup(RedisClient client, RedisSinkOptions options, SinkCheckup checkup, CancellationToken cancellationToken)
{
    // It answers whether the user may run the command in ARGV. Servers before Redis 7 cannot tell, and answer -1.
    private const string RightsScript = """
        if not redis.acl_check_cmd then return -1 end
        return redis.acl_check_cmd(unpack(ARGV)) and 1 or 0
        """;

    public static async Task ReachAsync(RedisSinkOptions options, CancellationToken cancellationToken)
    {
        await using var client = await RedisClient.ConnectAsync(options, cancellationToken);
        await client.AnswerAsync(client.Database.PingAsync(), cancellationToken);
    }

    public static async Task ExamineAsync(string name, RedisSinkOptions options, SinkCheckup checkup, CancellationToken cancellationToken)
    {
        await using var client = await RedisClient.ConnectAsync(options, cancellationToken);
        var examination = new RedisCheckup(client, options, checkup, cancellationToken);
        await examination.CheckServerAsync();
        var bookmarkKey = BookmarkKey.Of(name, options, client);
        if (await examination.HasRightsAsync(bookmarkKey.Key) && options.Mode != RedisMode.Invalidate)
            await examination.CheckKeysAsync(bookmarkKey);
    }

    private async Task CheckServerAsync()
    {
        var info = await client.InfoAsync(cancellationToken);
        if (info.Count == 0)
        {
            checkup.Warn("The user may not run INFO, so the server's persistence and memory were not checked.");
            return;
        }

        var product = Field("valkey_version") is { } valkey ? $"Valkey {valkey}" : $"Redis {Field("redis_version")}";
        checkup.Confirm($"{product} at {client.Url} can be reached.");
        await CheckPersistenceAsync(hasLog: Field("aof_enabled") == "1");
        if (options.Mode == RedisMode.Invalidate)
            return;
        var policy = Field("maxmemory_policy") ?? "";
        if (Field("maxmemory") != "0" && policy.StartsWith("allkeys", StringComparison.Ordinal))
            checkup.Warn($"The maxmemory-policy {policy} may evict the sink's keys, and cdc does not notice that. Set it to noeviction.");
        if (options is { Mode: RedisMode.Stream, MaxLength: null })
            checkup.Warn("The streams grow until the server's memory is full. Set maxLength, unless their consumers trim them.");

        string? Field(string name) => info[name].FirstOrDefault();
    }

    private async Task CheckPersistenceAsync(bool hasLog)
    {
        var sync = hasLog ? await client.SettingAsync("appendfsync", cancellationToken) : null;
        if (sync == "always")
        {
            checkup.Confirm("The server has each write on disk before it answers.");
            return;
        }

        var loss = hasLog ? "A power cut can lose the server's last writes" : "A restart can lose all since the server's last snapshot";
        const string Fix = "Set appendonly yes and appendfsync always";
        if (options is { Mode: RedisMode.Stream })
        {
            var outcome = options.Refill ? "sends every row again" : "stops the sink until cdc resync";
            checkup.Warn($"{loss}. cdc notices that, and {outcome}, but cannot send those events again. {Fix}.");
        }
        else if (options.Mode == RedisMode.Cache)
        {
            checkup.Confirm($"{loss}. cdc notices that, and refills the cache.");
        }
        else if (hasLog || await client.SettingAsync("save", cancellationToken) != "")
        {
            checkup.Warn($"{loss}, which brings deleted keys back. Let the keys expire, or turn the server's persistence off.");
        }
    }

    private async Task<bool> HasRightsAsync(string bookmark)
    {
        var denied = new SortedSet<string>(StringComparer.Ordinal);
        var needed = CommandsOf(bookmark);
        foreach (var command in needed)
        {
            var answer = await MayRunAsync(command);
            if (answer is null && options.Mode != RedisMode.Invalidate)
            {
                denied.Add("EVAL");
                break;
            }

            if (answer is null or < 0)
            {
                checkup.Warn("The user's rights were not checked, which takes Redis 7 and the right to EVAL.");
                return true;
            }

            if (answer == 0)
                denied.Add(command[0] == "SCAN" ? "SCAN" : $"{command[0]} on {command[1]}");
        }

        if (denied.Count > 0)
            checkup.Fail($"The user may not run {string.Join(", ", denied.Take(10))}. Allow that with ACL SETUSER.");
        return denied.Count == 0;
    }

    /// <summary>A sample of each command that the sink sends.</summary>
    private List<string[]> CommandsOf(string bookmark)
    {
        string[][] ofBookmark = [["HGET", bookmark, "write"], ["HMGET", bookmark, "write"], ["HSET", bookmark, "write", ""]];
        if (options.Mode == RedisMode.Stream)
            return [.. ofBookmark, .. Streams().SelectMany(key => new string[][] { ["TYPE", key], ["XADD", key, "*", "id", ""] })];
        if (options.Mode == RedisMode.Cache)
        {
            var rows = checkup.Tables.Select(new CacheKeys(options.Prefix).StartOf).Select(start => start + "1");
            var ofRows = rows.SelectMany(
                key => new string[][] { ["SET", key, ""], ["GET", key], ["MGET", key], ["STRLEN", key], ["UNLINK", key] });
            return [.. ofBookmark, ["SCAN", "0"], .. ofRows];
        }

        var invalidations = new Invalidations(options.Invalidate);
        var keys = checkup.Tables.SelectMany(invalidations.TemplatesOf, (table, template) => template.Expand(table, _ => "1"));
        return [["SCAN", "0"], .. keys.Distinct().Select(key => new[] { "UNLINK", key })];
    }

    /// <summary>Returns the script's answer, or null if the user may not run scripts.</summary>
    private async Task<int?> MayRunAsync(string[] command)
    {
        try
        {
            var arguments = Array.ConvertAll(command, argument => (RedisValue)argument);
            var request = client.Database.ScriptEvaluateAsync(RightsScript, [], arguments, CommandFlags.NoScriptCache);
            return (int)await client.AnswerAsync(request, cancellationToken);
        }
        catch (IOException e) when (e.InnerException is RedisServerException refusal && IsOfRights(refusal.Message))
        {
            return null;
        }

        static bool IsOfRights(string message) =>
            message.StartsWith("NOPERM", StringComparison.Ordinal) || message.StartsWith("ERR unknown command", StringComparison.Ordinal);
    }

    private async Task CheckKeysAsync(BookmarkKey bookmarkKey)
    {
        if (await bookmarkKey.ReadAsync(checkup.History, cancellationToken) is not null && checkup.History is null)
            checkup.Warn($"The key {bookmarkKey.Key} has a bookmark already. If it is another pipeline's, give this sink another prefix.");
        if (options.Mode != RedisMode.Stream)
            return;
        foreach (var stream in Streams())
        {
            var type = await client.AnswerAsync(client.Database.KeyTypeAsync(stream), cancellationToken);
            if (type is not (RedisType.Stream or RedisType.None))
                checkup.Fail($"The key {stream} exists, and is not a stream. Delete it, or give the sink another prefix.");
        }
    }

    private IEnumerable<string> Streams() => checkup.Tables.Append(null).Select(new StreamNames(options).Of).Distinct();
}
