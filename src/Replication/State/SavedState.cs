using System.Text.Json;
using System.Text.Json.Serialization;

namespace CdcService.Replication;

/// <summary>Whose log the checkpoints refer to.</summary>
internal sealed record SourceIdentity(string SystemId, uint Timeline, string Database, uint[] Publications);

/// <summary>The document <c>state</c>. docs/state.md describes it; a change needs a new <see cref="StateJson.Version"/> or a default.</summary>
internal sealed record SavedState(int Version, SourceIdentity Source, Dictionary<string, Checkpoint> Checkpoints);

/// <summary>The document <c>catalog</c>.</summary>
internal sealed record SavedCatalog(int Version, Dictionary<uint, TypeDefinition> Types, Dictionary<uint, TableFacts> Tables);

[JsonSourceGenerationOptions(
    PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase,
    WriteIndented = true,
    UseStringEnumConverter = true,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true,
    Converters = [typeof(LsnConverter), typeof(PositionConverter)])]
[JsonSerializable(typeof(SavedState))]
[JsonSerializable(typeof(SavedCatalog))]
internal sealed partial class StateJson : JsonSerializerContext
{
    public const int Version = 1;

    private sealed class LsnConverter : JsonConverter<Lsn>
    {
        public override Lsn Read(ref Utf8JsonReader reader, Type typeToConvert, JsonSerializerOptions options) => Replication.Lsn.Parse(reader.GetString() ?? "");

        public override void Write(Utf8JsonWriter writer, Lsn value, JsonSerializerOptions options) => writer.WriteStringValue(value.ToString());
    }

    private sealed class PositionConverter : JsonConverter<Position>
    {
        public override Position Read(ref Utf8JsonReader reader, Type typeToConvert, JsonSerializerOptions options) => Replication.Position.Parse(reader.GetString() ?? "");

        public override void Write(Utf8JsonWriter writer, Position value, JsonSerializerOptions options) => writer.WriteStringValue(value.ToString());
    }
}
