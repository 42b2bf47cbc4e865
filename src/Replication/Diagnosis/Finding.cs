using CdcService.Replication.Connections;

namespace CdcService.Replication;

/// <summary>How a check ended.</summary>
public enum Verdict
{
    /// <summary>It passed.</summary>
    Ok,

    /// <summary>The pipeline can run, with a risk or a limit.</summary>
    Warning,

    /// <summary>The pipeline cannot run.</summary>
    Failure,
}

/// <summary>The result of one of <see cref="PipelineAdmin.DiagnoseAsync"/>'s checks.</summary>
public sealed class Finding
{
    internal Finding(string check, Verdict verdict, string message)
    {
        Check = check;
        Verdict = verdict;
        Message = message;
    }

    /// <summary>The check's short name, which scripts may depend on.</summary>
    public string Check { get; }

    /// <summary>How it ended.</summary>
    public Verdict Verdict { get; }

    /// <summary>What was found. For a warning or a failure, it also says how to fix it.</summary>
    public string Message { get; }

    /// <summary>The verdict, the check and the message, on one line.</summary>
    public override string ToString() => $"{Verdict} {Check}: {Message}";

    /// <summary>Makes the finding of a check that passes or not. The message includes the fix only if it does not pass.</summary>
    internal static Finding Of(string check, bool isOk, string found, string fix, Verdict otherwise = Verdict.Failure) =>
        isOk ? new(check, Verdict.Ok, found) : new(check, otherwise, $"{found} {fix}");

    /// <summary>Runs a group of checks. If they throw, the result is one failure that describes the exception.</summary>
    internal static async Task<IEnumerable<Finding>> TryAsync(string check, Func<Task<IEnumerable<Finding>>> find)
    {
        try
        {
            return await find();
        }
        catch (Exception e)
        {
            return [new(check, Verdict.Failure, ErrorPolicy.Explain(e)?.Message ?? e.Message)];
        }
    }
}
