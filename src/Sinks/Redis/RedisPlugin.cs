using CdcService.Replication;
using CdcService.Sinks.Redis;

[assembly: SinkPlugin(
    typeof(RedisPlugin), "redis", version: "", "Redis or Valkey: streams, a cache, invalidation.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Redis;

internal sealed class RedisPlugin : ISinkPlugin
{
    private static readonly Dictionary<string, RedisMode[]> ModesOfKeys = new()
    {
        ["prefix"] = [RedisMode.Stream, RedisMode.Cache],
        ["bigNumbersAsStrings"] = [RedisMode.Stream, RedisMode.Cache],
        ["format"] = [RedisMode.Stream],
        ["stream"] = [RedisMode.Stream],
        ["messageStream"] = [RedisMode.Stream],
        ["maxLength"] = [RedisMode.Stream],
        ["refill"] = [RedisMode.Stream],
        ["invalidate"] = [RedisMode.Invalidate],
    };

    public SinkRegistration Register(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = Read(setup);
        settings.Suggest("mode", "\"cache\"", asComment: true);
        settings.Suggest("password", "\"${REDIS_PASSWORD}\"", asComment: true);

        // A missing url has been reported already.
        foreach (var (key, problem) in options.Problems().Where(found => found.Key != "url" || settings.Has("url")))
            settings.Problem(key, problem);
        foreach (var (key, modes) in ModesOfKeys)
        {
            if (settings.Has(key) && !modes.Contains(options.Mode))
                settings.Problem(key, $"has no effect in the mode {options.Mode.ToString().ToLowerInvariant()}. Remove it");
        }

        if (RedisUrl.Parse(options.Url) is { } url)
            ClaimKeys(setup, options, $"{url}/{url.Database}");
        return RedisSink.Register(setup.Name, options, () => Read(setup), setup.Logger);
    }

    /// <summary>A cache deletes whatever looks like one of its rows, so no other sink may have such keys.</summary>
    private static void ClaimKeys(SinkSetup setup, RedisSinkOptions options, string database)
    {
        if (options.Mode == RedisMode.Cache && !ClaimRows(options.Prefix))
            setup.Settings.Problem("prefix", "is another cache's too, or a stream's key looks like this cache's rows. Give each its own");
        if (options.Mode != RedisMode.Stream)
            return;
        foreach (var prefix in new StreamNames(options).CachePrefixes())
        {
            // Streams may share a prefix with each other, so only the first of them claims it.
            if (setup.TryClaim($"redis streams {database} {prefix}") && !ClaimRows(prefix))
                setup.Settings.Problem("prefix", "lets a cache take a stream's key for a row, and delete it. Give each its own");
        }

        bool ClaimRows(string prefix) => setup.TryClaim($"redis cache {database} {prefix}");
    }

    private static RedisSinkOptions Read(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new RedisSinkOptions
        {
            Url = settings.RequiredText(
                "url", "The server's URL, such as redis://host:6379/0. A rediss:// URL uses TLS.", "redis://localhost:6379"),
            Mode = settings.Choice<RedisMode>(
                "mode", "What the sink does with a change: append it to a stream, update a cached row, or delete your own cache keys."),
            Format = setup.Format,
        };

        // The format has declared this key, and a cache gives it the same meaning.
        options.BigNumbersAsStrings = settings.Flag("bigNumbersAsStrings", "Quotes bigint and numeric values.");
        options.Prefix = settings.Text("prefix", "The prefix of the keys of streams and cached rows.", options.Prefix);
        options.Stream = settings.Text(
            "stream", "The name of each table's stream, after the prefix. cdc fills in {schema} and {table}.", options.Stream);
        options.MessageStream = settings.Text("messageStream", "The stream of logical messages.", options.MessageStream);
        options.MaxLength = settings.Number("maxLength", "About how many entries each stream keeps. The default is all.", least: 1);
        options.Refill = settings.Flag(
            "refill", "Whether cdc sends every row again if the streams have lost events. Otherwise the sink stops.");
        foreach (var section in settings.Sections("invalidate"))
            options.Invalidate.Add(ReadInvalidation(section));
        options.Username = settings.Text("username", "The user to log in as. It overrides a user in the URL.");
        options.Password = settings.Text("password", "The password to log in with. It overrides a password in the URL.");
        options.CaCertificate = settings.FullPath(
            "caCertificate", "A PEM file with the CA certificates to trust in place of the system's.");
        options.ClientCertificate = settings.FullPath("clientCertificate", "A PEM file with the client's certificate.");
        options.ClientKey = settings.FullPath(
            "clientKey", "A PEM file with the client's private key, if the clientCertificate file does not have it.");
        options.Timeout = settings.Duration("timeout", "How long one request may take.", options.Timeout);
        return options;
    }

    private static RedisInvalidation ReadInvalidation(SettingsSection section)
    {
        var tables = section.Tables("tables", "In the mode invalidate, the tables whose changes delete the keys.");
        section.Require("tables", "[\"products\"]");
        var keys = section.List("keys", "The keys to delete. cdc fills in {schema}, {table}, {key} and {row.COLUMN}.");
        section.Require("keys", "[\"product:{key}\"]");
        return new RedisInvalidation(tables ?? [], keys ?? []);
    }
}
