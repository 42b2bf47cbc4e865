using CdcService.Replication;

namespace CdcService.Sinks.Nats;

/// <summary>The sink for NATS JetStream.</summary>
public static class NatsSink
{
    /// <summary>Makes a sink that stores each event in a stream, once and in commit order, with a subject for each table.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public static SinkRegistration Register(string name, NatsSinkOptions options)
    {
        foreach (var (key, problem) in options.Problems())
            throw new CdcException(CdcErrorKind.Configuration, $"The setting {key} of the sink \"{name}\" {problem}.");
        return Register(name, options, () => options);
    }

    /// <summary>The options are asked for again at each connection, since a password may change.</summary>
    internal static SinkRegistration Register(string name, NatsSinkOptions options, Func<NatsSinkOptions> current) =>
        new(name, token => JetStreamSink.OpenAsync(current(), token))
        {
            Format = options.Format,
            Check = token => NatsCheckup.ReachAsync(current(), token),
            Examine = (checkup, token) => NatsCheckup.ExamineAsync(current(), checkup, token),
        };
}
