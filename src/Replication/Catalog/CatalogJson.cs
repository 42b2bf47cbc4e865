using System.Text.Json.Serialization;
using CdcService.Replication.Events;

namespace CdcService.Replication.Catalog;

/// <summary>Reads the JSON that a catalog query builds.</summary>
[JsonSourceGenerationOptions(
    PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase,
    RespectNullableAnnotations = true,
    RespectRequiredConstructorParameters = true)]
[JsonSerializable(typeof(ColumnMetadata[]))]
internal sealed partial class CatalogJson : JsonSerializerContext;
