namespace CdcService.Replication.Events;

/// <summary>The limit on a row's size. Its text must fit in one array even if JSON escapes each byte as six.</summary>
internal static class RowLimit
{
    public const int Bytes = 256 * 1024 * 1024;

    public static CdcException Exceeded(string source, string remedy) =>
        new(CdcErrorKind.Failure, $"A row of {source} is over the limit of {Bytes >> 20} MB. {remedy}");
}
