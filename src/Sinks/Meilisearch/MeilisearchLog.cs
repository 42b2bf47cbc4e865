using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Meilisearch;

internal static partial class MeilisearchLog
{
    [LoggerMessage(
        LogLevel.Warning,
        "Meilisearch's task {Task} is still {Status} after {Minutes} minute(s). The sink waits for it; see the server's task queue")]
    public static partial void SlowTask(this ILogger logger, long task, string status, int minutes);

    [LoggerMessage(LogLevel.Information, "The Meilisearch index {Index} is given its settings. The sink waits while it applies them")]
    public static partial void ApplyingSettings(this ILogger logger, string index);

    [LoggerMessage(
        LogLevel.Information,
        "The Meilisearch index {Index} is emptied for {Table}, since the sink no longer takes {Former}, whose rows it had")]
    public static partial void IndexTakenOver(this ILogger logger, string index, string former, string table);

    [LoggerMessage(LogLevel.Warning, "Meilisearch does not give back the column _vectors of {Table}, so it is not compared")]
    public static partial void VectorsNotCompared(this ILogger logger, string table);
}
