using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Elasticsearch;

internal static partial class SearchLog
{
    [LoggerMessage(
        LogLevel.Warning,
        "The search user may not create, read and write the index {Index}, so an index that is deleted or restored is not noticed. "
        + "Grant those rights")]
    public static partial void NoBookmark(this ILogger logger, string index);

    [LoggerMessage(LogLevel.Warning, "{Warning}")]
    public static partial void IndexWarning(this ILogger logger, string warning);

    [LoggerMessage(
        LogLevel.Warning,
        "The index of {Table} does not keep these columns as they were sent, so they are not compared: {Columns}")]
    public static partial void NotCompared(this ILogger logger, string table, string columns);
}
