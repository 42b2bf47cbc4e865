using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Makes a sink's clients, so that each reports its trouble and keeps its token fresh.</summary>
internal static class KafkaClients
{
    public static IProducer<byte[]?, byte[]?> Producer(Dictionary<string, string> settings, KafkaSinkOptions options, KafkaLog log)
    {
        // Errors are queued only if they have a handler. If there is a RecordQueue, it takes them first.
        var builder = new ProducerBuilder<byte[]?, byte[]?>(settings)
            .SetErrorHandler((_, error) => log.Report(error))
            .SetLogHandler((_, message) => log.Report(message));
        if (options.GetToken is { } getToken)
            builder.SetOAuthBearerTokenRefreshHandler((client, _) => Refresh(client, getToken, log));
        return Build(builder.Build, settings);
    }

    public static IConsumer<byte[]?, byte[]?> Consumer(KafkaSinkOptions options, KafkaLog log, AutoOffsetReset? outOfRange = null)
    {
        var settings = ProducerSettings.ForReading(options);
        settings.AutoOffsetReset = outOfRange ?? settings.AutoOffsetReset;
        var builder = new ConsumerBuilder<byte[]?, byte[]?>(settings)
            .SetErrorHandler((_, error) => log.Report(error))
            .SetLogHandler((_, message) => log.NoteCause(message));
        if (options.GetToken is { } getToken)
            builder.SetOAuthBearerTokenRefreshHandler((client, _) => Refresh(client, getToken, log));
        return Build(builder.Build, settings);
    }

    /// <summary>
    /// The next record or end of a partition, or null if none comes in time. librdkafka looks up the consumer's group although it
    /// never joins it, and goes on reading if that is refused.
    /// </summary>
    public static ConsumeResult<byte[]?, byte[]?>? Next(this IConsumer<byte[]?, byte[]?> consumer, TimeSpan patience)
    {
        while (true)
        {
            try
            {
                return consumer.Consume(patience);
            }
            catch (ConsumeException e) when (e.Error.Code == ErrorCode.GroupAuthorizationFailed)
            {
                continue;
            }
        }
    }

    private static T Build<T>(Func<T> build, IEnumerable<KeyValuePair<string, string>> settings)
        where T : IClient
    {
        try
        {
            var client = build();
            if (ConnectionSettings.UsesTokens(settings))
                Librdkafka.RefreshTokensInBackground(client.Handle);
            return client;
        }
        catch (Exception e) when (e is ArgumentException or InvalidOperationException)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The Kafka properties are wrong: {e.Message.TrimEnd('.')}. librdkafka's CONFIGURATION.md lists them.",
                e);
        }
    }

    /// <summary>After a failure librdkafka keeps the token that it has, and asks again in ten seconds.</summary>
    private static void Refresh(IClient client, Func<KafkaToken> getToken, KafkaLog log)
    {
        string problem;
        try
        {
            var token = getToken();
            if (token.ExpiresAt > DateTimeOffset.UtcNow)
            {
                client.OAuthBearerSetToken(token.Value, token.ExpiresAt.ToUnixTimeMilliseconds(), "cdc", token.Extensions.ToDictionary());
                return;
            }

            problem = $"The token expired at {token.ExpiresAt:u}. Check what renews it";
        }
        catch (KafkaException)
        {
            // librdkafka's message may quote the token.
            problem = "The token or one of its extensions has a character that SASL does not allow";
        }
        catch (Exception e)
        {
            problem = e.Message.TrimEnd('.');
        }

        log.NoteCause($"{KafkaAdvice.NoToken}: {problem}");
        client.OAuthBearerSetTokenFailure(problem);
    }
}
