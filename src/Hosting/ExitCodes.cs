using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>Has the process end with the code that the cdc program would, so that a supervisor sees what went wrong.</summary>
internal static class ExitCodes
{
    /// <summary>Notes a failure. The host only logs that of a background service, and then ends as if all were well.</summary>
    public static void Report(Exception failure)
    {
        if (Environment.ExitCode == 0)
            Environment.ExitCode = Of(failure);
    }

    /// <summary>
    /// Notes an error that is thrown at the program, which may catch it. If it does not, the runtime would abort the process, with
    /// the code of a crash.
    /// </summary>
    public static void ReportIfUnhandled(CdcException error) => AppDomain.CurrentDomain.UnhandledException += (_, crash) =>
    {
        if (crash.ExceptionObject != error)
            return;
        Console.Error.WriteLine(error.Message);
        Environment.Exit(Of(error));
    };

    private static int Of(Exception failure) => (failure as CdcException)?.Kind switch
    {
        CdcErrorKind.Configuration => 2,
        CdcErrorKind.Gap => 3,
        _ => 1,
    };
}
