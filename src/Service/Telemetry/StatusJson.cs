using System.Text.Json;
using System.Text.Json.Serialization;
using CdcService.Replication;
using CdcService.Replication.State;
using CdcService.Replication.Status;

namespace CdcService.Telemetry;

[JsonSourceGenerationOptions(
    PropertyNamingPolicy = JsonKnownNamingPolicy.CamelCase,
    Converters =
    [
        typeof(StateJson.LsnConverter), typeof(Names<PipelinePhase>), typeof(Names<SinkState>), typeof(Names<HealthLevel>),
        typeof(Names<TableState>),
    ])]
[JsonSerializable(typeof(TableList))]
[JsonSerializable(typeof(PipelineStatus))]
[JsonSerializable(typeof(Health))]
internal sealed partial class StatusJson : JsonSerializerContext
{
    private sealed class Names<T>() : JsonStringEnumConverter<T>(JsonNamingPolicy.CamelCase)
        where T : struct, Enum;
}

/// <summary>The answer of <c>/healthz</c> and <c>/readyz</c>.</summary>
/// <param name="Status"><c>ok</c>, or <c>degraded</c> while the source or a sink is in trouble.</param>
/// <param name="State">The state of the pipeline.</param>
/// <param name="Sinks">The state of each sink, by its name.</param>
internal sealed record Health(string Status, PipelinePhase State, Dictionary<string, SinkState> Sinks);
