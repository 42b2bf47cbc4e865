namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class LinkTests
{
    private static string[] Manual => Directory.GetFiles(Checkout.PathOf("docs"), "*.md", SearchOption.AllDirectories);

    [Fact]
    public void Each_relative_link_in_the_manual_leads_to_a_file_and_a_heading()
    {
        var broken = Manual.Append(Checkout.PathOf("README.md"))
            .SelectMany(page => BrokenLinksOf(page).Select(link => $"{Path.GetRelativePath(Checkout.PathOf(""), page)}: {link}"))
            .ToList();

        Assert.True(broken.Count == 0, $"These links lead nowhere:\n{string.Join('\n', broken)}");
    }

    [Fact]
    public void The_index_lists_every_page()
    {
        var index = Path.GetFullPath(Checkout.PathOf("docs/README.md"));
        var listed = Read(index).Links.Select(link => FileOf(link, index)).Append(index);

        var unlisted = Manual.Except(listed).ToList();

        Assert.True(unlisted.Count == 0, $"docs/README.md does not list:\n{string.Join('\n', unlisted)}");
    }

    [Fact]
    public void A_missing_file_or_heading_is_found_and_code_is_not_taken_for_a_link()
    {
        using var directory = new TempDirectory();
        File.WriteAllText(directory["other.md"], "# Other\n\n## `cdc run`: it's [here](page.md)\n\n## Other\n\n```sh\n# Comment\n```\n");
        File.WriteAllText(directory["page.md"], """
            # Page

            Good: [a](#page), [`b`](other.md#cdc-run-its-here), [c](other.md#other-1), [d](https://example.com/x#y), `[e](code.md)`.
            Bad: [f](#other), ![g](gone.png), [h](other.md#comment), [a text
            on two lines](gone.md#page).
            """);

        Assert.Equal(["#other", "gone.png", "other.md#comment", "gone.md#page"], BrokenLinksOf(directory["page.md"]));
    }

    private static IEnumerable<string> BrokenLinksOf(string page) =>
        Read(page).Links.Where(link => !link.Contains("://") && !Resolves(link, page));

    private static bool Resolves(string link, string page)
    {
        var file = FileOf(link, page);
        if (link.Split('#') is not [_, var anchor])
            return Path.Exists(file);
        return File.Exists(file) && Read(file).Anchors.Contains(anchor);
    }

    private static string FileOf(string link, string page)
    {
        var path = Uri.UnescapeDataString(link.Split('#')[0]);
        return path.Length == 0 ? page : Path.GetFullPath(path, Path.GetDirectoryName(page)!);
    }

    private static MarkdownPage Read(string page) => new(File.ReadAllText(page));
}
