using CdcService.Replication.Connections;

namespace CdcService.Replication.Diagnosis;

internal enum Verdict
{
    Ok,
    Warning,
    Failure,
}

/// <param name="Check">A short name, which scripts may depend on.</param>
/// <param name="Verdict">A failure would keep <c>cdc run</c> from working.</param>
/// <param name="Message">What was found and, unless it is fine, the fix.</param>
internal sealed record Finding(string Check, Verdict Verdict, string Message)
{
    public static Finding Of(string check, bool isOk, string found, string fix, Verdict otherwise = Verdict.Failure) => isOk ? new(check, Verdict.Ok, found) : new(check, otherwise, $"{found} {fix}");

    /// <summary>Runs checks, and turns what they throw into a failure.</summary>
    public static async Task<IEnumerable<Finding>> TryAsync(string check, Func<Task<IEnumerable<Finding>>> find)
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
