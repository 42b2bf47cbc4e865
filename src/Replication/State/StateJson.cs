using System.Text.Json;
using System.Text.Json.Serialization;
using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>The JSON form of the stored documents. A property's name is part of their format.</summary>
[JsonSourceGenerationOptions(
    PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase,
    UseStringEnumConverter = true,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true,
    Converters = [typeof(LsnConverter), typeof(PositionConverter), typeof(BookmarkConverter)])]
[JsonSerializable(typeof(SavedState))]
[JsonSerializable(typeof(SavedIdentity))]
[JsonSerializable(typeof(SourceMark))]
[JsonSerializable(typeof(SavedCatalog))]
[JsonSerializable(typeof(SavedBackfillState))]
[JsonSerializable(typeof(SavedPatch))]
[JsonSerializable(typeof(SavedWaits))]
[JsonSerializable(typeof(BackfillRequest))]
internal sealed partial class StateJson : JsonSerializerContext
{
    public const int Version = StateStore.FirstVersion;

    /// <summary>
    /// The version of the documents that can have a patch. It is higher because a reader of version 1 would not apply the patch.
    /// </summary>
    public const int PatchedVersion = 2;

    internal sealed class LsnConverter : JsonConverter<Lsn>
    {
        public override Lsn Read(ref Utf8JsonReader reader, Type typeToConvert, JsonSerializerOptions options) =>
            Replication.Lsn.Parse(reader.GetString() ?? "");

        public override void Write(Utf8JsonWriter writer, Lsn value, JsonSerializerOptions options) =>
            writer.WriteStringValue(value.ToString());
    }

    private sealed class PositionConverter : JsonConverter<Position>
    {
        public override Position Read(ref Utf8JsonReader reader, Type typeToConvert, JsonSerializerOptions options) =>
            Replication.Position.Parse(reader.GetString() ?? "");

        public override void Write(Utf8JsonWriter writer, Position value, JsonSerializerOptions options) =>
            writer.WriteStringValue(value.ToString());
    }

    private sealed class BookmarkConverter : JsonConverter<Bookmark>
    {
        public override Bookmark Read(ref Utf8JsonReader reader, Type typeToConvert, JsonSerializerOptions options)
        {
            var bookmark = Replication.Bookmark.Parse(reader.GetString() ?? "");
            if (bookmark == Replication.Bookmark.Unknown)
                throw new FormatException("A bookmark cannot be read.");
            return bookmark;
        }

        public override void Write(Utf8JsonWriter writer, Bookmark value, JsonSerializerOptions options) =>
            writer.WriteStringValue(value.ToString());
    }
}
