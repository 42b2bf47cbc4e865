using System.Text.RegularExpressions;
using CdcService.Configuration;

namespace CdcService.Tests;

/// <summary>
/// Writes the tables of docs/reference/configuration.md from the settings that have been declared. In that page, each table follows an HTML
/// comment that names it.
/// </summary>
internal sealed partial class SettingsTables(ConfigSection root)
{
    private readonly Dictionary<string, List<string>> _byType =
        root.Declared["sinks"].Sections.ToDictionary(sink => sink.Raw("type")!.Text!, sink => RowsOf(sink, "").ToList());

    public string FillIn(string page)
    {
        var missing = _byType.Keys.Concat(["service", "every-sink", "formats"]).ToHashSet();
        page = Table().Replace(page, table =>
        {
            var names = table.Groups["names"].Value.Split(' ');
            missing.ExceptWith(names);
            Assert.All(names, name => Assert.Equal(RowsOf(names[0]), RowsOf(name)));
            var rows = RowsOf(names[0]) is [_, ..] own ? own.Prepend("| --- | --- | --- |").Prepend("| key | default | meaning |") : [];
            return table.Groups["comment"].Value + string.Concat(rows.Select(row => row + "\n"));
        });
        Assert.True(missing.Count == 0, $"docs/reference/configuration.md needs a line <!-- settings: {missing.FirstOrDefault()} -->");
        return page;
    }

    private static IEnumerable<string> RowsOf(ConfigSection section, string path) =>
        section.Declared.Values.SelectMany(setting => setting.Kind switch
        {
            SettingKind.Children when setting.Key == "sinks" => [],
            SettingKind.Children => RowsOf(setting.Sections[0], $"{path}{setting.Key}[]."),
            SettingKind.Child => RowsOf(setting.Sections[0], $"{path}{setting.Key}."),
            _ => [RowOf(setting, path)],
        });

    private static string RowOf(Setting setting, string path)
    {
        Assert.True(setting.Meaning.EndsWith('.'), $"{path}{setting.Key} needs its meaning, in sentences.");
        var otherwise = setting.IsRequired ? " required" : setting.Default is { } text ? $" `{text}`" : "";
        var choices = setting.Choices.Length > 1 ? $" Values: {string.Join(", ", setting.Choices.Select(choice => $"`{choice}`"))}." : "";
        return $"| `{path}{setting.Key}` |{otherwise} | {setting.Meaning}{choices} |";
    }

    /// <summary>The stdout sink has no setting of its own, and the sqlite sink has no format. A type's table has what differs.</summary>
    private List<string> RowsOf(string name) => name switch
    {
        "service" => [.. RowsOf(root, "")],
        "every-sink" => [.. _byType["sqlite"].Intersect(_byType["stdout"])],
        "formats" => [.. _byType["stdout"].Except(_byType["sqlite"])],
        _ => [.. _byType[name].Except(_byType["stdout"])],
    };

    [GeneratedRegex(@"^(?<comment><!-- settings: (?<names>[^>]+) -->\n)(\|.*\n)*", RegexOptions.Multiline)]
    private static partial Regex Table();
}
