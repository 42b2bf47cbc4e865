using System.Text.Json;
using System.Text.RegularExpressions;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>
/// Says which fields differ from run to run: times of processing, positions, ids and versions. Their values are not compared,
/// though both sides must have them. They are told by their place, so a column is compared whatever its name is.
/// </summary>
internal sealed partial class FieldRules
{
    private readonly HashSet<string> _always = ["headers.__debezium.context.runId"];

    public FieldRules(DebeziumSettings settings, IEnumerable<string> ignored)
    {
        _always.UnionWith(ignored);
        foreach (var (place, origin, name) in AddedFields.Of(settings))
        {
            if (OfEnvelope().IsMatch($"value.{origin}"))
                _always.Add($"{place}.{name}");
        }
    }

    public static JsonElement MemberOf(JsonElement value, string name) =>
        value.ValueKind == JsonValueKind.Object && value.TryGetProperty(name, out var member) ? member : default;

    public static string? TextOf(JsonElement value, string name) =>
        MemberOf(value, name) is { ValueKind: JsonValueKind.String } text ? text.GetString() : null;

    public static bool IsEnvelope(JsonElement value) => TextOf(MemberOf(value, "source"), "connector") == "postgresql";

    public static bool IsCloudEvent(JsonElement value) =>
        TextOf(value, "specversion") is not null && TextOf(value, "source")?.StartsWith("/debezium/", StringComparison.Ordinal) == true;

    public static bool IsBoundary(JsonElement value) =>
        TextOf(value, "status") is "BEGIN" or "END" && MemberOf(value, "data_collections").ValueKind != JsonValueKind.Undefined;

    /// <summary>Returns what tells the paths that are left out of a record with this value.</summary>
    public Func<string, bool> LeftOutOf(JsonElement value)
    {
        if (IsEnvelope(value))
            return With(OfEnvelope());
        if (IsCloudEvent(value))
            return With(OfCloudEvent());
        return IsBoundary(value) ? With(OfBoundary()) : _always.Contains;

        Func<string, bool> With(Regex paths) => path => _always.Contains(path) || paths.IsMatch(path);
    }

    [GeneratedRegex(@"^value\.((source\.)?ts_[mun]s|source\.(lsn|sequence|version)|transaction\.id)\z")]
    private static partial Regex OfEnvelope();

    [GeneratedRegex(@"^value\.(id|time|iodebezium(ts[mun]s|lsn|sequence|version|txid))\z")]
    private static partial Regex OfCloudEvent();

    [GeneratedRegex(@"^(key\.id|value\.(id|ts_ms))\z")]
    private static partial Regex OfBoundary();
}
