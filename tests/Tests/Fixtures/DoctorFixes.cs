using System.Text.RegularExpressions;
using CdcService.Replication.Diagnosis;

namespace CdcService.Tests;

/// <summary>Does what the doctor prints, word for word.</summary>
internal static class DoctorFixes
{
    public static List<string> StatementsIn(string advice)
    {
        var statements = Regex.Matches(advice, @"\b(ALTER|GRANT|CREATE|COMMENT|SELECT|DROP) (""[^""]*""|'[^']*'|[^;""'])*;");
        return [.. statements.Select(match => match.Value)];
    }

    public static async Task<List<Finding>> FailuresAsync(Rig rig)
    {
        var findings = await Doctor.RunAsync(rig.Options, default).InTime();
        return findings.FindAll(finding => finding.Verdict == Verdict.Failure);
    }

    /// <summary>Runs the statements of one check that is not fine, as the administrator or as another role.</summary>
    public static async Task<string> ApplyAsync(Rig rig, string check, string role = "none")
    {
        var findings = await Doctor.RunAsync(rig.Options, default).InTime();
        var firstAlternatives = findings
            .Where(finding => finding.Check == check && finding.Verdict != Verdict.Ok)
            .Select(finding => finding.Message.Split(" Or ")[0]);
        var advice = string.Join(' ', firstAlternatives);
        Assert.True(StatementsIn(advice).Count > 0, $"No fix for {check} in:\n{string.Join('\n', findings)}");
        await rig.Db.ExecuteAsync(StatementsIn(advice).Prepend($"set role {role}"));
        return advice;
    }
}
