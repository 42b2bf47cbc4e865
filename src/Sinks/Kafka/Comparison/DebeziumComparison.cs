using System.Diagnostics;
using System.Runtime.CompilerServices;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Kafka.Comparison;
using Confluent.Kafka;

namespace CdcService.Sinks;

/// <summary>
/// Compares the records that a Kafka sink would write with those that a running Debezium writes for the same changes. It
/// writes nothing to Kafka, and registers no schema. Call <see cref="Begin"/>, stream changes to <see cref="Sink"/> from a slot
/// that is made after that, call <see cref="EndWindow"/>, and once the stream has passed that moment, <see cref="Finish"/>.
/// </summary>
public sealed class DebeziumComparison : IDisposable
{
    private static readonly ConditionalWeakTable<SinkRegistration, KafkaSinkOptions> OptionsOfSinks = [];

    private readonly KafkaSinkOptions _options;
    private readonly SchemaBook _schemas;
    private readonly Renderer _renderer;
    private readonly LiveTopics _live;

    /// <summary>Prepares the comparison. Nothing is read yet.</summary>
    /// <exception cref="CdcException">The sink is not one that <see cref="CanCompare"/> accepts.</exception>
    public DebeziumComparison(SinkRegistration sink)
    {
        if (!CanCompare(sink) || !OptionsOfSinks.TryGetValue(sink, out var options))
            throw new CdcException(CdcErrorKind.Configuration, $"The sink \"{sink.Name}\" does not write Debezium's format to Kafka.");
        _options = options;
        _schemas = new SchemaBook(options);
        _renderer = new Renderer(options, _schemas);
        _live = new LiveTopics(options);
        Sink = _renderer.StandIn(sink);
    }

    /// <summary>Takes the place of the real sink. It gets the same changes, and only keeps their records.</summary>
    public SinkRegistration Sink { get; }

    /// <summary>How many records <see cref="Sink"/> has made.</summary>
    public int Rendered => _renderer.Count;

    /// <summary>Whether the records fill the memory that a comparison may take, so that no more are kept.</summary>
    public bool IsFull => _renderer.IsFull;

    /// <summary>Further topics of the connector's to read, beside those with its prefix and those that the sink writes.</summary>
    public Regex? Topics { get; init; }

    /// <summary>Fields whose values are not compared, as the result names them.</summary>
    public IReadOnlyList<string> IgnoredFields { get; init; } = [];

    /// <summary>Whether the result has values from rows. Otherwise it only describes them, since they may be confidential.</summary>
    public bool ShowsValues { get; init; }

    /// <summary>Whether this is a Kafka sink in Debezium's format.</summary>
    public static bool CanCompare(SinkRegistration sink) => sink.Format is DebeziumFormat && OptionsOfSinks.TryGetValue(sink, out _);

    /// <summary>Notes where the topics end. The records of every later commit come after that.</summary>
    /// <exception cref="CdcException">Kafka cannot be read.</exception>
    public void Begin() => Explain(_live.NoteStart);

    /// <summary>Notes where the topics end again. Every record ahead of that is of a change that is committed by now.</summary>
    /// <exception cref="CdcException">Kafka cannot be read.</exception>
    public void EndWindow() => Explain(_live.NoteEnd);

    /// <summary>Reads Debezium's records, and compares them.</summary>
    /// <param name="start">Where the stream began.</param>
    /// <param name="end">The end of the log just after <see cref="EndWindow"/>, which the stream has passed.</param>
    /// <param name="patience">How long Debezium may take to write the records that it still owes.</param>
    /// <param name="cancellationToken">Gives up.</param>
    /// <exception cref="CdcException">Kafka or the schema registry cannot be read.</exception>
    public ComparisonResult Finish(Lsn start, Lsn end, TimeSpan patience, CancellationToken cancellationToken = default)
    {
        var settings = ((DebeziumFormat)_options.Format).Settings;
        var rules = new FieldRules(settings, IgnoredFields);
        var decoder = new SampleDecoder(_schemas, rules, settings.Prefix);
        var differ = new SampleDiffer(decoder, ShowsValues);
        var rendered = _renderer.Before(end);
        var ours = decoder.Describe(rendered);
        var ownTopics = rendered.Select(record => record.Topic).ToHashSet();
        var theirs = new List<Sample>();
        var clock = Stopwatch.StartNew();
        var pairs = new List<Pair>();
        var isSettled = false;

        // One more round follows the one that settles it, for what Debezium writes after the last record that cdc has too.
        for (var isLast = false; !isLast;)
        {
            isLast = isSettled || _live.IsFull || clock.Elapsed >= patience;
            var arrived = new List<RawRecord>();
            Explain(() => _live.ReadToEnd(IsOfConnector, arrived, cancellationToken));
            theirs.AddRange(decoder.Describe(arrived));
            if (arrived.Count > 0)
                pairs = new Pairing(differ).Of(ours, theirs);
            isSettled = pairs.Count(pair => pair.IsCertain) == ours.Count;
            if (!isLast)
                cancellationToken.WaitHandle.WaitOne(TimeSpan.FromMilliseconds(200));
        }

        var window = new Window(start, ours, pairs, _renderer.IsFull ? null : _live.IsAheadOfEnd);
        return new Tally(window).Of(ours, theirs, pairs, _renderer.IsFull, _live.IsFull);

        bool IsOfConnector(string topic) =>
            ownTopics.Contains(topic)
            || Topics?.IsMatch(topic) == true
            || topic.StartsWith(settings.Prefix + settings.Delimiter, StringComparison.Ordinal)
            || topic == _options.MessageTopic;
    }

    /// <inheritdoc/>
    public void Dispose()
    {
        _live.Dispose();
        _schemas.Dispose();
    }

    /// <summary>Remembers what a Kafka sink was made from, since a registration hides that.</summary>
    internal static SinkRegistration Track(SinkRegistration sink, KafkaSinkOptions options)
    {
        OptionsOfSinks.AddOrUpdate(sink, options);
        return sink;
    }

    private static void Explain(Action read)
    {
        try
        {
            read();
        }
        catch (KafkaException e)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"Cannot read from Kafka: {e.Error.Reason}. Check that the brokers are up, and that the user may read the topics.",
                e);
        }
    }
}
