using System.Text.RegularExpressions;
using CdcService.Plugins;

namespace CdcService.Tests;

/// <summary>Holds the code to docs/architecture.md.</summary>
[Trait("Suite", "Once")]
public sealed partial class LayerTests
{
    private const string Library = "src/Replication";
    private const int WidestLine = 140;

    private static readonly string[] InternalsOfProgram =
    [
        // Reading cdc.json, whose secrets can change.
        "SettingsSection..ctor", "SinkSetup..ctor", "SinkSetup.set_Directory", "SinkSetup.set_IsOnlySink", "SinkSetup.set_Logger",
        "FormatSettings", "PipelineOptions.Problems", "SinkRegistration.set_Destination", "SourceOptions.set_RereadConnection",
        "PipelineOptions.set_RereadStateConnection", "ConnectionText", "SinkSetup.set_PresignForAws", "SinkSetup.set_SignForAws",

        // The terminal, the log and the HTTP routes.
        "BackfillProgress", "Pipeline.set_Progress", "Pipeline.get_Monitor", "PipelineMonitor", "LsnConverter", "Log", "ErrorPolicy",
        "JsonText", "TableList", "TableRow", "TableState",

        // cdc run sets up the state's serializer on another core.
        "StateJson", "SavedState", "SavedBackfillState", "SavedCatalog", "SavedPatch",

        // The commands init, tail and debezium compare.
        "FreeNames", "Tail",

        // The commands audit and search.
        "AuditLog", "AuditNote", "NoteKind", "AuditVerdict", "VerifyRequest", "SigningKey", "SearchHit", "SearchIndex",
        "AuditEntry", "AuditQuery", "AuditSearch", "SearchResult", "ColumnChange", "KeyText", "RowHistory", "TableHistory",
        "Eraser", "EraseRequest", "EraseResult", "Pruner", "PruneRequest",
        "PipelineOptions.OpenStateToRead", "PipelineState", "SinkRecord", "StateStore",
    ];

    [Fact]
    public void A_folder_of_the_library_uses_only_those_below_it()
    {
        using var code = new CompiledCode(Library, "CdcService.Replication");
        var order = FoldersInDiagram();
        var uses = FolderUses(code).Concat(Usings()).Distinct().ToList();

        Assert.Equal(Directory.GetDirectories(Checkout.PathOf(Library)).Select(Path.GetFileName).Order(), order.Order());
        Assert.Empty(Upward(uses, order));

        // The check sees real uses: with two folders swapped, it fails.
        Assert.Contains(
            Upward(uses, order.ConvertAll(folder => folder switch { "State" => "Delivery", "Delivery" => "State", _ => folder })),
            use => use.StartsWith("Delivery/Checkpointer.cs", StringComparison.Ordinal));
    }

    [Fact]
    public void A_sink_uses_no_other_sink_and_nothing_shared_uses_a_sink()
    {
        using var code = new CompiledCode("src/Sinks", "CdcService.Sinks");
        var sinks = PluginLoader.BuiltIn.SelectMany(type => code.Files[type.Type.FullName!]).Select(FolderOf).ToHashSet();

        // BuiltInSinks has a part in each sink's folder.
        var intrusions = FolderUses(code).Where(use => sinks.Contains(use.Folder) && FolderOf(use.File) != use.Folder);

        Assert.Contains("Kafka", sinks);
        Assert.Empty(intrusions);
    }

    [Fact]
    public void The_sinks_use_the_public_contract_alone_and_the_program_few_internals()
    {
        using var sinks = new CompiledCode("src/Sinks", "CdcService.Sinks");
        using var program = new CompiledCode("src/Service", "cdc");

        Assert.Empty(sinks.InternalsUsed());
        var unlisted = program.InternalsUsed().Except(InternalsOfProgram).Order().ToList();
        Assert.True(unlisted.Count == 0, $"Library users cannot do what the program does with: {string.Join(", ", unlisted)}");
    }

    [Theory]
    [InlineData("Nats")]
    [InlineData("Redis")]
    public void A_sink_in_a_package_of_its_own_uses_the_public_contract_and_no_other_package(string sink)
    {
        using var code = new CompiledCode($"src/Sinks/{sink}", $"CdcService.Sinks.{sink}");
        var project = Checkout.Read($"src/Sinks/{sink}/CdcService.Sinks.{sink}.csproj");

        Assert.Empty(code.InternalsUsed());
        Assert.Single(project.Split('\n'), line => line.Contains("<ProjectReference"));
        Assert.Contains("CdcService.Replication.csproj", project);
    }

    [Theory]
    [InlineData("src/Replication", "CdcService.Replication")]
    [InlineData("src/Sinks", "CdcService.Sinks")]
    public void An_internal_type_has_the_namespace_of_its_folder(string project, string root)
    {
        var misplaced = CompiledCode.SourcesOf(project).Where(file =>
        {
            var source = File.ReadAllText(file);
            var folder = Path.GetRelativePath(Checkout.PathOf(project), Path.GetDirectoryName(file)!);
            var own = folder == "." ? root : $"{root}.{folder.Replace('/', '.').Replace(".Messages", "")}";
            return source.Contains("\ninternal ") && !source.Contains($"namespace {own};");
        });

        Assert.Empty(misplaced);
    }

    [Fact]
    public void No_line_is_wider_than_the_limit()
    {
        var wide = new[] { "src", "tests", "samples" }
            .SelectMany(CompiledCode.SourcesOf)
            .SelectMany(file => File.ReadLines(file).Index(), (file, line) => (Place: $"{file}:{line.Index + 1}", line.Item.Length))
            .Where(line => line.Length > WidestLine);

        Assert.Empty(wide);
    }

    /// <summary>The library's folders, from the lowest to the highest.</summary>
    private static List<string> FoldersInDiagram() =>
    [
        .. DiagramRow().Matches(Checkout.Read("docs/architecture.md"))
            .Reverse()
            .SelectMany(row => row.Groups["folders"].Value.Split(" < ")),
    ];

    /// <summary>Empty for a file in the project's own folder.</summary>
    private static string FolderOf(string file) => file.Contains('/') ? file.Split('/')[0] : "";

    private static IEnumerable<Use> FolderUses(CompiledCode code) =>
        from use in code.Uses()
        where code.Files[use.User].Count() == 1 && code.Files[use.Used].Count() == 1
        select new Use(code.Files[use.User].Single(), FolderOf(code.Files[use.Used].Single()), use.Used);

    /// <summary>A constant leaves no trace in the compiled code, but its namespace must be imported.</summary>
    private static IEnumerable<Use> Usings() =>
        from file in CompiledCode.SourcesOf(Library)
        from import in Using().Matches(File.ReadAllText(file))
        select new Use(Path.GetRelativePath(Checkout.PathOf(Library), file), import.Groups[1].Value, import.Value);

    private static IEnumerable<string> Upward(List<Use> uses, List<string> order)
    {
        return uses.Where(use => LevelOf(FolderOf(use.File)) < LevelOf(use.Folder)).Select(use => $"{use.File}: {use.What}");

        int LevelOf(string folder) => folder == "" ? order.Count : order.IndexOf(folder);
    }

    [GeneratedRegex(@"^ +[0-9] [a-z]+ +(?<folders>[A-Z]\w+( < \w+)*)$", RegexOptions.Multiline)]
    private static partial Regex DiagramRow();

    [GeneratedRegex(@"^using CdcService\.Replication\.(\w+);", RegexOptions.Multiline)]
    private static partial Regex Using();

    private sealed record Use(string File, string Folder, string What);
}
