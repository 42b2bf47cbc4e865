using CdcService.Replication;

namespace CdcService.Commands;

internal static class ExitCode
{
    public const int Success = 0;
    public const int Failure = 1;
    public const int Usage = 2;
    public const int Gap = 3;

    public static int Of(CdcErrorKind kind) => kind switch
    {
        CdcErrorKind.Configuration => Usage,
        CdcErrorKind.Gap => Gap,
        _ => Failure,
    };
}
