using System.IO.Compression;

namespace CdcService.Tests;

/// <summary>These use what scripts/pack has built, outside the checkout, as a user would.</summary>
[Trait("Suite", "Once")]
public sealed class PackageTests : IDisposable
{
    private readonly TempDirectory _outside = new();

    private static string Packages => Checkout.PathOf("artifacts/packages");

    public void Dispose() => _outside.Dispose();

    [Fact]
    public async Task A_plugin_built_from_the_packed_library_gets_changes_through_the_installed_tool()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'a')");
        await DotnetAsync("tool", "install", "CdcService", "--tool-path", _outside["tool"], "--source", Packages);
        using var cdc = new CdcProgram(_outside["tool/cdc"]);
        using var kafka = KafkaCluster.StandIn();
        await PublishAsync("CsvSink", cdc.Directory["plugins/csv"]);
        await ChildProcess.RunAsync(
            "bash",
            ["-c", "find . -type f ! -name SHA256SUMS -exec sha256sum {} + > SHA256SUMS"],
            start => start.WorkingDirectory = cdc.Directory["plugins"]);
        cdc.Configure(new
        {
            source = new { connection = rig.Db.Url, slot = rig.Slot },
            plugins = new { directory = "plugins", checksums = "plugins/SHA256SUMS" },

            // The last two need the tool's native libraries.
            sinks = new object[]
            {
                new { type = "csv", directory = "out" },
                new { type = "sqlite", path = "search.db" },
                new { type = "kafka", bootstrapServers = kafka.BootstrapServers },
            },
        });
        await cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (2, 'b\"c')");

        await cdc.CatchUpAsync();

        Assert.Equal(
            ["read,\"1\",\"a\"", "insert,\"2\",\"b\"\"c\""],
            cdc.Lines("out/public.items.csv").Select(line => line.Split(',', 2)[1]));
        Assert.Matches(@"csv +1\.0\.0", (await cdc.RunAsync("plugins")).Output);
    }

    [Fact]
    public async Task The_cache_invalidator_built_from_the_packed_libraries_evicts_a_changed_row()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            "create table products (id int primary key, name text, unit_price numeric); insert into products values (1, 'Cup', 7.5)");
        await PublishAsync("CacheInvalidator", _outside["app"]);
        using var app = new ChildProcess(_outside["app/CacheInvalidator"], [rig.Db.Url], start => start.WorkingDirectory = _outside.Root);
        await Wait.Until(() => app.HasExited || app.Output.Contains("Streaming"));

        await rig.Db.ExecuteAsync("update products set unit_price = 8");

        await Wait.Until(() => app.HasExited || app.Output.Contains("Evicted"));
        Assert.Contains("Evicted product 1, now Product { Id = 1, Name = Cup, UnitPrice = 8 }", app.Output + app.Errors);
    }

    [Theory]
    [InlineData("Hosting")]
    [InlineData("Testing")]
    public void A_library_that_uses_internals_needs_its_own_version_of_them(string library)
    {
        var version = typeof(Change).Assembly.GetName().Version!.ToString(3);
        using var package = ZipFile.OpenRead(Path.Combine(Packages, $"CdcService.{library}.{version}.nupkg"));
        using var manifest = new StreamReader(package.GetEntry($"CdcService.{library}.nuspec")!.Open());

        Assert.Contains($"id=\"CdcService.Replication\" version=\"[{version}]\"", manifest.ReadToEnd());
    }

    private async Task PublishAsync(string sample, string output)
    {
        foreach (var file in Directory.GetFiles(Checkout.PathOf($"samples/{sample}")))
            File.Copy(file, Path.Combine(Directory.CreateDirectory(_outside[sample]).FullName, Path.GetFileName(file)));

        // A packages folder of its own keeps an earlier build of the same version from being used.
        await DotnetAsync(
            "publish", _outside[sample], "-o", output,
            $"-p:RestoreAdditionalProjectSources={Packages}",
            $"-p:RestorePackagesPath={_outside["packages"]}",
            "-p:NuGetAudit=false",
            "--disable-build-servers");
    }

    private Task<string> DotnetAsync(params string[] arguments) =>
        ChildProcess.RunAsync("dotnet", arguments, start => start.WorkingDirectory = _outside.Root);
}
