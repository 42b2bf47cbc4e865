using System.Text.Json;
using System.Text.Json.Serialization;

namespace CdcService.Replication;

/// <summary>Whose log the checkpoints refer to.</summary>
/// <param name="SystemId">The cluster.</param>
/// <param name="Timeline">Its timeline at the last connection.</param>
/// <param name="Database">The database's name.</param>
/// <param name="Publications">The publications' OIDs.</param>
/// <param name="IsStandby">Whether the last connection was to a standby.</param>
/// <param name="Sender">The process id of its walsender.</param>
/// <param name="Epoch">See <see cref="ChangeBatch.Epoch"/>.</param>
internal sealed record SourceIdentity(string SystemId, uint Timeline, string Database, uint[] Publications, bool IsStandby = false, int Sender = 0, long Epoch = 0);

/// <summary>The document <c>state</c>. docs/state.md describes it; a change needs a new <see cref="StateJson.Version"/> or a default.</summary>
internal sealed record SavedState(int Version, SourceIdentity Source, Dictionary<string, Checkpoint> Checkpoints, Dictionary<string, SinkNote>? Sinks = null)
{
    public const string Name = "state";

    public Lsn? PositionOf(string sink) => Checkpoints.TryGetValue(sink, out var checkpoint) ? checkpoint.Resume : null;
}

/// <summary>The document <c>catalog</c>.</summary>
internal sealed record SavedCatalog(int Version, Dictionary<uint, TypeDefinition> Types, Dictionary<uint, TableFacts> Tables)
{
    public const string Name = "catalog";
}

[JsonSourceGenerationOptions(
    PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase,
    UseStringEnumConverter = true,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true,
    Converters = [typeof(LsnConverter), typeof(PositionConverter)])]
[JsonSerializable(typeof(SavedState))]
[JsonSerializable(typeof(SavedCatalog))]
[JsonSerializable(typeof(SavedBook))]
[JsonSerializable(typeof(BackfillRequest))]
[JsonSerializable(typeof(ColumnFacts[]))]
internal sealed partial class StateJson : JsonSerializerContext
{
    public const int Version = 1;

    internal sealed class LsnConverter : JsonConverter<Lsn>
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
