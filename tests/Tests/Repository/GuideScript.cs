using System.Text;
using System.Text.RegularExpressions;

namespace CdcService.Tests;

/// <summary>
/// A guide as one bash script. An <c>sh</c> block is run, and must print the <c>text</c> block that follows it, or else nothing.
/// A <c>json</c> block is saved under the file name that introduces it. A <c>csharp</c> block must equal the checkout's file of
/// that name. The first block sets the addresses, and is the only one that is not run as written.
/// </summary>
internal sealed partial class GuideScript
{
    private const string EndOfStep = "--- end of step ---";

    private readonly StringBuilder _script = new();
    private readonly List<(CodeBlock Commands, string Shown)> _steps = [];

    public GuideScript(IReadOnlyList<CodeBlock> blocks)
    {
        Variables = [.. Assignment().Matches(blocks[0].Text).Select(match => match.Groups[1].Value)];

        // Another command there would go untested, and an address in a later block would reach a server that is not the test's.
        Assert.Matches(@"\A(export( \w+=\S+)+\n)+\z", blocks[0].Text);
        Assert.DoesNotContain(blocks.Skip(1), block => block.Language is "sh" or "json" && block.Text.Contains("localhost"));

        // A guide that fails half-way must not leave its background jobs running.
        _script.AppendLine("exec 2>&1; set -eo pipefail; trap 'kill $(jobs -p) 2>/dev/null || true' EXIT");
        for (var index = 1; index < blocks.Count; index++)
            Add(blocks[index], previous: blocks[index - 1]);
    }

    /// <summary>The names of the variables that the first block sets.</summary>
    public List<string> Variables { get; }

    public string Text => _script.ToString();

    /// <summary>Describes each step whose output differs from the guide's, and the step at which the script ended early.</summary>
    public IEnumerable<string> DifferencesFrom(string output)
    {
        var printed = output.Split($"{EndOfStep}\n");
        foreach (var (index, step) in _steps.Take(printed.Length).Index())
        {
            var hasFinished = index < printed.Length - 1;
            if (hasFinished && WithoutWhatVaries(printed[index]) == WithoutWhatVaries(step.Shown))
                continue;
            var outcome = hasFinished ? "printed" : "failed, and printed";
            yield return $"The block at line {step.Commands.Line} {outcome}:\n{printed[index]}\nThe guide shows:\n{step.Shown}";
        }
    }

    private static string WithoutWhatVaries(string output) => Time().Replace(Position().Replace(Id().Replace(output, "ID"), "LSN"), "TIME");

    private static string FileNameOf(CodeBlock block)
    {
        var match = FileName().Match(block.Introduction);
        Assert.True(match.Success, $"The text before the block at line {block.Line} must end with its file's name, as in `cdc.json`:");
        return match.Groups[1].Value;
    }

    private void Add(CodeBlock block, CodeBlock previous)
    {
        switch (block.Language)
        {
            case "sh":
                // bash goes on after a failure on the left of &&, so the block's last status is checked too.
                _script.Append(block.Text).AppendLine("[ $? = 0 ]").AppendLine($"echo '{EndOfStep}'");
                _steps.Add((block, ""));
                break;
            case "text" when previous.Language == "sh":
                _steps[^1] = (previous, block.Text);
                break;
            case "json":
                _script.AppendLine($"cat > {FileNameOf(block)} <<'END_OF_FILE'").Append(block.Text).AppendLine("END_OF_FILE");
                break;
            case "csharp":
                Assert.Equal(Checkout.Read(FileNameOf(block)), block.Text);
                break;
            default:
                Assert.Fail($"The block at line {block.Line} is neither commands, nor their output, nor a file.");
                break;
        }
    }

    [GeneratedRegex(@" (\w+)=")]
    private static partial Regex Assignment();

    [GeneratedRegex("`([^` ]+)`:$")]
    private static partial Regex FileName();

    /// <summary>An event's id, a hash, a trace's id and a transaction's id.</summary>
    [GeneratedRegex("""
        [0-9A-F]{16}-\d{10}(-[0-9A-F]{16})? | [0-9a-f]{64} | 00-[0-9a-f]{32}-[0-9a-f]{16} | (?<="xid":|"txId":|transaction\ )\d+
        """, RegexOptions.IgnorePatternWhitespace)]
    private static partial Regex Id();

    /// <summary>An LSN as PostgreSQL writes it, and as the numbers in Debezium's <c>lsn</c> and <c>sequence</c>.</summary>
    [GeneratedRegex("""\b[0-9A-F]+/[0-9A-F]{6,8}\b|(?<="lsn":)\d+|(?<=\\")\d{7,}""")]
    private static partial Regex Position();

    [GeneratedRegex("""(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d(\.\d+)?|(?<="ts_[mun]s":)\d+""")]
    private static partial Regex Time();
}
