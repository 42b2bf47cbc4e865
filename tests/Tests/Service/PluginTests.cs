using System.Reflection;
using System.Reflection.Emit;
using System.Security.Cryptography;
using CdcService.Plugins;
using CdcService.Samples;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class PluginTests : IDisposable
{
    private readonly TempDirectory _directory = new();

    public PluginTests() => AddSample("csv");

    public void Dispose() => _directory.Dispose();

    [Fact]
    public void A_plugin_has_a_load_context_of_its_own_and_shares_the_contract()
    {
        var plugin = Assert.Single(Load());

        Assert.Equal(("csv", "1.0.0"), (plugin.Id, plugin.Version));
        Assert.NotEqual(typeof(CsvPlugin), plugin.Type);
        Assert.True(plugin.Type.IsAssignableTo(typeof(ISinkPlugin)));
    }

    [Theory]
    [InlineData("next", 2, "is incompatible: it is for plugin API version 2")]
    [InlineData("CSV", 1, "a duplicate of that of")]
    [InlineData("kafka", 1, "a duplicate of that of a built-in sink")]
    [InlineData("no good", 1, "an id of letters")]
    public void An_incompatible_plugin_or_a_duplicate_id_is_refused_with_the_reason(string id, int api, string reason)
    {
        var assembly = new PersistedAssemblyBuilder(new AssemblyName("Other"), typeof(object).Assembly);
        assembly.DefineDynamicModule("Other");
        var constructor = typeof(SinkPluginAttribute).GetConstructors()[0];
        assembly.SetCustomAttribute(new CustomAttributeBuilder(constructor, [typeof(CsvPlugin), id, "1", "Another.", api]));
        assembly.Save(Path.Combine(Directory.CreateDirectory(_directory["plugins/other"]).FullName, "Other.dll"));

        Assert.Contains(reason, Assert.Throws<CdcException>(() => Load()).Message);
    }

    [Theory]
    [InlineData("changed", "has changed")]
    [InlineData("added", "is not listed")]
    [InlineData("removed", "is missing")]
    [InlineData("garbled", "Line 1 of")]
    public void With_checksums_every_file_must_be_as_listed(string tampering, string reason)
    {
        File.WriteAllText(_directory["plugins/csv/data.txt"], "x");
        var sums = _directory["plugins/SHA256SUMS"];
        File.WriteAllLines(sums, Directory.GetFiles(_directory["plugins/csv"]).Select(ChecksumLine));
        Assert.Single(Load(sums));

        var target = tampering switch
        {
            "changed" or "removed" => _directory["plugins/csv/data.txt"],
            "added" => _directory["plugins/csv/.hidden"],
            _ => sums,
        };
        if (tampering == "removed")
            File.Delete(target);
        else
            File.WriteAllText(target, "y");

        Assert.Contains(reason, Assert.Throws<CdcException>(() => Load(sums)).Message);

        static string ChecksumLine(string file) =>
            $"{Convert.ToHexStringLower(SHA256.HashData(File.ReadAllBytes(file)))}  ./csv/{Path.GetFileName(file)}\r";
    }

    private List<LoadedPlugin> Load(string? checksums = null) => PluginLoader.Load(_directory["plugins"], checksums);

    private void AddSample(string name)
    {
        var folder = Directory.CreateDirectory(_directory[$"plugins/{name}"]);
        File.Copy(typeof(CsvPlugin).Assembly.Location, Path.Combine(folder.FullName, "CsvSink.dll"));
    }
}
