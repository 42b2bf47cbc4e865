using System.IO.Compression;

namespace CdcService.Tests;

/// <summary>Runs a copy of scripts/pack with a stand-in for dotnet, because seven real builds would take many minutes.</summary>
[Trait("Suite", "Once")]
public sealed class ArchiveTests : IDisposable
{
    // It is called as: dotnet publish PROJECT -c Release --self-contained -r RID -o DIRECTORY
    private const string Dotnet = """
        #!/bin/sh
        if [ "$7" = linux-musl-arm64 ]; then echo "error NU1101: Unable to find package Microsoft.NETCore.App.Runtime.$7."; exit 1; fi
        if [ "$7" = "$BROKEN" ]; then echo "error CS1002: ; expected"; exit 1; fi
        mkdir -p "$9" && cd "$9" && touch cdc librdkafka.so centos8-librdkafka.so alpine-librdkafka.so
        """;

    private readonly TempDirectory _copy = new();

    public void Dispose() => _copy.Dispose();

    [Fact]
    public async Task Each_platform_with_a_runtime_gets_an_archive_with_its_own_kafka_library_and_a_checksum()
    {
        var (code, errors) = await PackAsync(broken: "", "--archives");

        Assert.Equal(0, code);
        Assert.Contains("Left out linux-musl-arm64", errors);
        var checks = await ChildProcess.RunAsync(
            "sha256sum", ["-c", "SHA256SUMS"], start => start.WorkingDirectory = _copy["artifacts/archives"]);
        Assert.Equal(6, checks.Split('\n', StringSplitOptions.RemoveEmptyEntries).Length);
        var glibc = await ChildProcess.RunAsync("tar", ["-tvf", ArchiveOf("linux-x64.tar.gz")]);
        var musl = await ChildProcess.RunAsync("tar", ["-tvf", ArchiveOf("linux-musl-x64.tar.gz")]);
        Assert.Contains("linux-x64/cdc.service", glibc);
        Assert.DoesNotContain("alpine", glibc);
        Assert.Contains("librdkafka.so -> alpine-librdkafka.so", musl);
        Assert.DoesNotContain("centos8", musl);
        using var windows = ZipFile.OpenRead(ArchiveOf("win-x64.zip"));
        Assert.Contains(windows.Entries, entry => entry.Name == "LICENSE");
    }

    [Theory]
    [InlineData("--archives linux-musl-arm64", 1, "NU1101")]
    [InlineData("--archives", 1, "CS1002")]
    [InlineData("--archives ../x", 2, "is not a platform")]
    [InlineData("--archive", 2, "usage")]
    public async Task A_failed_build_or_a_wrong_argument_leaves_no_checksums(string arguments, int expected, string message)
    {
        var (code, errors) = await PackAsync(broken: "linux-arm64", arguments.Split(' '));

        Assert.Equal(expected, code);
        Assert.Contains(message, errors);
        Assert.False(File.Exists(_copy["artifacts/archives/SHA256SUMS"]));
    }

    private string ArchiveOf(string ending) => Directory.GetFiles(_copy["artifacts/archives"], $"cdc-*-{ending}").Single();

    private async Task<(int Code, string Errors)> PackAsync(string broken, params string[] arguments)
    {
        string[] files =
        [
            "scripts/pack", "scripts/prerequisites.sh", "systemd/cdc.service",
            "Directory.Build.props", "LICENSE", "README.md", "cdc.schema.json",
        ];
        foreach (var file in files)
        {
            Directory.CreateDirectory(Path.GetDirectoryName(_copy[file])!);
            File.Copy(Checkout.PathOf(file), _copy[file]);
        }

        // Another process writes the stand-in. If this one did, a child of another test could hold it open, and it would not run.
        await ChildProcess.RunAsync("sh", ["-c", """printf '%s\n' "$0" >"$1" && chmod +x "$1" """, Dotnet, _copy["scripts/dotnet"]]);
        using var pack = new ChildProcess("bash", [_copy["scripts/pack"], .. arguments], start =>
        {
            start.Environment["PATH"] = $"{_copy["scripts"]}:{start.Environment["PATH"]}";
            start.Environment["BROKEN"] = broken;
        });
        return (await pack.ExitAsync(), pack.Errors);
    }
}
