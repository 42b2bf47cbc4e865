using System.Text;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>A Kafka Connect schema. Its members are written in the converter's order.</summary>
internal sealed record ConnectSchema(string Type, string? Name = null, int? Version = null)
{
    public const string DecimalName = "org.apache.kafka.connect.data.Decimal";
    public const string DateName = "org.apache.kafka.connect.data.Date";
    public const string TimeName = "org.apache.kafka.connect.data.Time";
    public const string TimestampName = "org.apache.kafka.connect.data.Timestamp";

    public bool Optional { get; init; }

    public string? Doc { get; init; }

    public (string Name, ConnectSchema Schema)[]? Fields { get; init; }

    /// <summary>An array's <c>items</c>, or a map's <c>keys</c> and <c>values</c>.</summary>
    public (string Name, ConnectSchema Schema)[] Parts { get; init; } = [];

    public (string Name, string Value)[]? Parameters { get; init; }

    /// <summary>The default value, as JSON.</summary>
    public string? Default { get; init; }

    /// <summary>Debezium knows the schema of a table's change by its name.</summary>
    public bool IsEnvelope => Name?.EndsWith(".Envelope", StringComparison.Ordinal) == true;

    public ConnectSchema OrNull => this with { Optional = true };

    /// <summary>A map whose keys are not strings is a list of pairs, in JSON and in Avro.</summary>
    public bool IsPairs => Parts is [("keys", { Type: not "string" }), _];

    /// <summary>What Connect's transforms keep of a struct's schema when they give it other fields.</summary>
    public ConnectSchema WithFields(IEnumerable<(string, ConnectSchema)> fields) =>
        this with { Fields = [.. fields], Optional = false, Default = null };

    public ConnectSchema WithParameters(params (string, string)[] more) => this with { Parameters = [.. Parameters ?? [], .. more] };

    public string? Parameter(string name) => Array.Find(Parameters ?? [], parameter => parameter.Name == name).Value;

    /// <summary>-1 if there is no such field.</summary>
    public int IndexOf(string field)
    {
        for (var i = 0; i < Fields?.Length; i++)
        {
            if (Fields[i].Name == field)
                return i;
        }

        return -1;
    }

    public static ConnectSchema Struct(string? name, int? version, params (string, ConnectSchema)[] fields) =>
        new("struct", name, version) { Fields = fields };

    public static ConnectSchema ArrayOf(ConnectSchema items) => new("array") { Parts = [("items", items)] };

    public static ConnectSchema MapTo(ConnectSchema values) => new("map") { Parts = [("keys", new("string")), ("values", values)] };

    public static ConnectSchema EnumOf(IEnumerable<string> labels) =>
        new("string", "io.debezium.data.Enum", 1) { Parameters = [("allowed", string.Join(',', labels))] };

    /// <summary>Returns the JSON that precedes a payload and holds this schema, or null if no wrapper is wanted.</summary>
    public byte[]? Wrapper(bool isWanted) =>
        isWanted ? Encoding.UTF8.GetBytes($"{{\"schema\":{ToJson(field: null)},\"payload\":") : null;

    /// <summary>A record would print <see cref="OrNull"/>, and so on without end.</summary>
    public override string ToString() => ToJson(field: null);

    private string ToJson(string? field)
    {
        var fields = Fields?.Select(member => member.Schema.ToJson(member.Name));
        var parameters = Parameters?.Select(parameter => (parameter.Name, (string?)ConnectJson.Quote(parameter.Value)));
        return ObjectOf(
        [
            ("type", $"\"{Type}\""),
            ("fields", fields is null ? null : $"[{string.Join(',', fields)}]"),
            .. Parts.Select(part => (part.Name, (string?)part.Schema.ToJson(field: null))),
            ("optional", Optional ? "true" : "false"),
            ("name", Name is null ? null : ConnectJson.Quote(Name)),
            ("version", Version is null ? null : $"{Version}"),
            ("doc", Doc is null ? null : ConnectJson.Quote(Doc)),
            ("parameters", parameters is null ? null : ObjectOf(parameters)),
            ("default", Default),
            ("field", field is null ? null : ConnectJson.Quote(field)),
        ]);
    }

    private static string ObjectOf(IEnumerable<(string Name, string? Json)> members)
    {
        var present = members
            .Where(member => member.Json is not null)
            .Select(member => $"\"{member.Name}\":{member.Json}");
        return $"{{{string.Join(',', present)}}}";
    }
}
