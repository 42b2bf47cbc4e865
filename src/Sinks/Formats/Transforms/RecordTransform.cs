using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Transforms;

namespace CdcService.Sinks;

/// <summary>
/// One of Connect's or Debezium's single message transforms, and the records that it applies to. See docs/reference/debezium.md.
/// </summary>
public sealed class RecordTransform
{
    private readonly ITransform _transform;
    private readonly JavaPattern? _topics;

    /// <summary>Checks the properties.</summary>
    /// <param name="type">The simple name of the transform's class, such as <c>RegexRouter</c> or <c>ExtractField$Key</c>.</param>
    /// <param name="properties">Its properties, as in Connect.</param>
    /// <exception cref="CdcException">There is no such transform, or a property is unknown, missing or wrong.</exception>
    public RecordTransform(string type, IReadOnlyDictionary<string, string> properties)
    {
        Type = type;
        Properties = properties.ToDictionary();
        var reader = new TransformProperties(type, Properties);
        _transform = Create(type, reader);
        reader.RequireAllRead();
    }

    internal RecordTransform(ITransform transform)
    {
        Type = transform.GetType().Name;
        Properties = new Dictionary<string, string>();
        _transform = transform;
    }

    /// <summary>The predicate <c>TopicNameMatches</c>: a regular expression for a whole topic.</summary>
    /// <exception cref="CdcException">It is malformed.</exception>
    public string? WhenTopicMatches
    {
        get;
        init
        {
            _topics = value is null ? null : new JavaPattern(value);
            field = value;
        }
    }

    /// <summary>The predicate <c>HasHeaderKey</c>.</summary>
    public string? WhenHasHeader { get; init; }

    /// <summary>The predicate <c>RecordIsTombstone</c>.</summary>
    public bool WhenIsTombstone { get; init; }

    /// <summary>Whether it applies to the records that the predicates do not all hold for.</summary>
    public bool Negate { get; init; }

    internal string Type { get; }

    internal IReadOnlyDictionary<string, string> Properties { get; }

    /// <summary>Returns false if the record is dropped.</summary>
    internal bool Apply(ConnectRecord record)
    {
        var holds = _topics?.Matches(record.Topic) != false
            && (WhenHasHeader is null || record.Headers.Exists(header => header.Name == WhenHasHeader))
            && (!WhenIsTombstone || record.IsTombstone);
        return holds == Negate || _transform.Apply(record);
    }

    private static ITransform Create(string type, TransformProperties properties) => type switch
    {
        "ExtractNewRecordState" => ExtractNewRecordState.Read(properties),
        "EventRouter" => new EventRouter(properties),
        "ByLogicalTableRouter" or "ToLogicalTopicRouter" => new ByLogicalTableRouter(properties),
        "PartitionRouting" => new PartitionRouting(properties),
        "RegexRouter" => new RegexRouter(properties),
        "ValueToKey" => new ValueToKey(properties),
        "InsertHeader" => new InsertHeader(properties),
        "DropHeaders" => new DropHeaders(properties),
        "Filter" => new Filter(),
        "ExtractField$Key" or "ExtractField$Value" => new ExtractField(properties),
        "InsertField$Key" or "InsertField$Value" => new InsertField(properties),
        "ReplaceField$Key" or "ReplaceField$Value" => new ReplaceField(properties),
        "MaskField$Key" or "MaskField$Value" => new MaskField(properties),
        "Cast$Key" or "Cast$Value" => new Cast(properties),
        "TimestampConverter$Key" or "TimestampConverter$Value" => new TimestampConverter(properties),
        "HeaderFrom$Key" or "HeaderFrom$Value" => new HeaderFrom(properties),
        _ => throw new CdcException(
            CdcErrorKind.Configuration,
            $"cdc has no transform \"{type}\". docs/reference/debezium.md lists those that it has. "
            + "Some need $Key or $Value after their name."),
    };
}
