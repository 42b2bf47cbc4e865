using System.Text.RegularExpressions;

namespace CdcService.Tests;

/// <summary>A fenced block, with the heading that it stands under and the last line of text before it.</summary>
internal sealed record CodeBlock(string Language, string Text, int Line, string Heading, string Introduction);

/// <summary>The parts of a page of the manual that tests check: its fenced blocks, its links and its headings' anchors.</summary>
internal sealed partial class MarkdownPage
{
    private const string Fence = "```";

    public MarkdownPage(string text)
    {
        var lines = text.Split('\n');
        var prose = new List<string>();
        var heading = "";
        for (var index = 0; index < lines.Length; index++)
        {
            var line = lines[index];
            if (line.TrimStart().StartsWith(Fence, StringComparison.Ordinal))
            {
                var end = Array.FindIndex(lines, index + 1, later => later.Trim() == Fence);
                Assert.True(end > 0, $"The block at line {index + 1} has no end.");
                var body = string.Concat(lines[(index + 1)..end].Select(inside => inside + "\n"));
                var introduction = prose.FindLast(earlier => earlier.Length > 0) ?? "";
                Blocks.Add(new CodeBlock(line.Trim()[Fence.Length..], body, index + 1, heading, introduction));
                index = end;
                continue;
            }

            if (Heading().Match(line) is { Success: true } match)
            {
                heading = match.Groups[1].Value;
                AddAnchor(heading);
            }

            prose.Add(line);
        }

        var withoutCode = CodeSpan().Replace(string.Join('\n', prose), "code");
        Links = [.. Link().Matches(withoutCode).Select(link => link.Groups[2].Value)];
    }

    public List<CodeBlock> Blocks { get; } = [];

    /// <summary>The targets of the links and images, as written.</summary>
    public List<string> Links { get; }

    public HashSet<string> Anchors { get; } = [];

    /// <summary>GitHub drops punctuation, turns spaces into hyphens, and numbers a heading that is repeated.</summary>
    private void AddAnchor(string heading)
    {
        var shown = Link().Replace(heading, "$1");
        var anchor = Punctuation().Replace(shown.ToLowerInvariant(), "").Replace(' ', '-');
        var unique = anchor;
        for (var repeat = 1; !Anchors.Add(unique); repeat++)
            unique = $"{anchor}-{repeat}";
    }

    [GeneratedRegex("^#{1,6} +(.*?) *$")]
    private static partial Regex Heading();

    [GeneratedRegex("`[^`\n]*`")]
    private static partial Regex CodeSpan();

    [GeneratedRegex(@"\[([^\[\]]*)\]\(([^)\s]+)[^)]*\)")]
    private static partial Regex Link();

    [GeneratedRegex(@"[^\w\- ]")]
    private static partial Regex Punctuation();
}
