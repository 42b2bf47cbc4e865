using CdcService.Replication;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Redis;

/// <summary>The sink for Redis and Valkey.</summary>
public static class RedisSink
{
    /// <summary>Makes a sink that appends events to streams, keeps a key for each row, or deletes an application's keys.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public static SinkRegistration Register(string name, RedisSinkOptions options, ILogger? logger = null)
    {
        foreach (var (key, problem) in options.Problems())
            throw new CdcException(CdcErrorKind.Configuration, $"The setting {key} of the sink \"{name}\" {problem}.");
        return Register(name, options, () => options, logger ?? NullLogger.Instance);
    }

    /// <summary>The options are asked for again at each connection, since a password may change.</summary>
    internal static SinkRegistration Register(string name, RedisSinkOptions options, Func<RedisSinkOptions> current, ILogger logger)
    {
        var sink = new SinkRegistration(name, token => OpenAsync(name, current(), logger, token))
        {
            Check = token => RedisCheckup.ReachAsync(current(), token),
            Examine = (checkup, token) => RedisCheckup.ExamineAsync(name, current(), checkup, token),
        };
        if (options.Mode == RedisMode.Stream)
        {
            sink.Format = options.Format;
        }
        else if (options.Mode == RedisMode.Cache)
        {
            sink.RequiresKey = true;
            sink.Unchanged = UnchangedValues.Fetch;
            sink.FetchIsOptional = true;
            sink.Reader = new CacheReader(current, options.BigNumbersAsStrings);
        }
        else if (Invalidations.ProblemOf(options.Invalidate) is null)
        {
            var invalidations = new Invalidations(options.Invalidate);
            sink.Tables = invalidations.Patterns;
            sink.WhyRefused = invalidations.WhyRefused;
            sink.WaitsUntilVisible = true;
        }

        return sink;
    }

    internal static async ValueTask<ISink> OpenAsync(
        string name, RedisSinkOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        var client = await RedisClient.ConnectAsync(options, cancellationToken);
        return options.Mode switch
        {
            RedisMode.Stream => new StreamSink(client, BookmarkKey.Of(name, options, client), options),
            RedisMode.Cache => new CacheSink(client, BookmarkKey.Of(name, options, client), options),
            _ => new InvalidatingSink(name, client, new Invalidations(options.Invalidate), logger),
        };
    }
}
