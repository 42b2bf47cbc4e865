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

    /// <summary>What was found and, unless it is fine, the fix.</summary>
    public string Message { get; }

    internal static Finding Of(string check, bool isOk, string found, string fix, Verdict otherwise = Verdict.Failure) => isOk ? new(check, Verdict.Ok, found) : new(check, otherwise, $"{found} {fix}");

    /// <summary>Runs checks, and turns what they throw into a failure.</summary>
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
