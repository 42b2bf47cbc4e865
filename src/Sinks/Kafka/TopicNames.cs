using System.Globalization;
using System.Runtime.CompilerServices;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>Gives each table a legal topic, and different tables different ones.</summary>
internal sealed class TopicNames
{
    private const int LongestTopic = 249;

    private readonly KafkaSinkOptions _options;
    private readonly NameTemplate _template;
    private readonly string _messages;
    private readonly ConditionalWeakTable<Table, string> _topics = [];

    public TopicNames(KafkaSinkOptions options)
    {
        _options = options;
        _template = new NameTemplate(options.Topic, options.Format is DebeziumFormat ? DebeziumFormat.TopicPart : Escape);
        Require(options.Topic, _template.FixedText, ", and {schema} and {table}");
        _messages = Legal(Renamed(options.MessageTopic));
        Transactions = Legal(Renamed(options.TransactionTopic));
        Heartbeats = Legal(Renamed(options.HeartbeatTopic));
        if (options.Outbox is { } outbox)
        {
            var fixedText = outbox.Topic.Replace(OutboxRouter.RoutePlaceholder, "", StringComparison.Ordinal);
            Require(outbox.Topic, fixedText, $", and {OutboxRouter.RoutePlaceholder}");
        }
    }

    public string Transactions { get; }

    public string Heartbeats { get; }

    public static bool IsTopic(string topic) => IsTopic(topic, topic);

    public static string Legal(string topic)
    {
        Require(topic, topic, "");
        return topic;
    }

    public string Of(Table? table) =>
        table is null ? _messages : _topics.GetOrAdd(table, static (table, names) => names.Expand(table), this);

    /// <summary>The topic of an outbox event. The route is row data, and may hold anything. Its dots are kept.</summary>
    public string OfRoute(string template, string route, Position position)
    {
        var isOnlyDots = route.Trim('.').Length == 0;
        var escaped = isOnlyDots ? Escape(route) : string.Join('.', route.Split('.').Select(EscapeOnlyIllegal));
        var expanded = template.Replace(OutboxRouter.RoutePlaceholder, escaped, StringComparison.Ordinal);
        var topic = Shorten(Renamed(expanded));
        if (IsTopic(topic))
            return topic;

        var message = $"The outbox event {position} has a route that topics.rename turns into no legal topic. Correct the rename.";
        throw new SinkException(message) { Position = position };
    }

    private static string EscapeOnlyIllegal(string name) => name.All(IsLegal) ? name : Escape(name);

    private static bool IsLegal(char c) => char.IsAsciiLetterOrDigit(c) || c is '.' or '_' or '-';

    private static bool IsTopic(string topic, string fixedText) =>
        topic is not ("" or "." or "..") && fixedText.Length <= LongestTopic && fixedText.All(IsLegal);

    private static void Require(string topic, string fixedText, string more)
    {
        if (!IsTopic(topic, fixedText))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"\"{topic}\" is not a Kafka topic. Use up to {LongestTopic} letters, digits, dots, underscores and hyphens{more}.");
        }
    }

    private string Renamed(string topic) =>
        _options.TopicRenames.Aggregate(topic, (name, rename) => rename.Pattern.Replace(name, rename.Replacement));

    /// <summary>
    /// Any byte but a letter, digit, underscore or hyphen becomes a hyphen and two hex digits. A hyphen is escaped too
    /// when two such digits follow it, since it would look like an escape.
    /// </summary>
    private static string Escape(string name)
    {
        var bytes = Encoding.UTF8.GetBytes(name);
        var escaped = new StringBuilder();
        for (var i = 0; i < bytes.Length; i++)
        {
            var c = (char)bytes[i];
            var looksEscaped = i + 2 < bytes.Length
                && char.IsAsciiHexDigitUpper((char)bytes[i + 1])
                && char.IsAsciiHexDigitUpper((char)bytes[i + 2]);
            if (char.IsAsciiLetterOrDigit(c) || c == '_' || (c == '-' && !looksEscaped))
                escaped.Append(c);
            else
                escaped.Append(CultureInfo.InvariantCulture, $"-{bytes[i]:X2}");
        }

        return escaped.ToString();
    }

    private string Expand(Table table) => Legal(Shorten(Renamed(_template.Expand(table))));

    private static string Shorten(string topic) => NameTemplate.Shorten(topic, LongestTopic, "-");
}
