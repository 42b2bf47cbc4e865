using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>
/// Sinks for <see cref="PipelineOptions.Sinks"/>, each registered as <c>cdc</c> itself does it. A sink's checkpoint is kept under
/// its name.
/// </summary>
// Each sink adds its method from its own folder.
public static partial class BuiltInSinks;
