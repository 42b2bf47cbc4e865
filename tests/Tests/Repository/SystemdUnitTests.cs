using CdcService.Commands;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class SystemdUnitTests
{
    private static string Unit => Checkout.Read("systemd/cdc.service");

    [Fact]
    public async Task Systemd_has_no_remark_on_the_unit_and_has_one_on_a_mistake()
    {
        Assert.SkipUnless(OperatingSystem.IsLinux(), "Only Linux has systemd.");
        using var cdc = new CdcProgram();
        var unit = Unit.Replace("/opt/cdc/cdc", cdc.Executable);
        File.WriteAllText(cdc.Directory["right.service"], unit);
        File.WriteAllText(cdc.Directory["wrong.service"], unit.Replace("ProtectSystem=strict", "ProtectSystem=stric"));

        string[] arguments = ["verify", cdc.Directory["right.service"], cdc.Directory["wrong.service"]];
        using var analysis = new ChildProcess("systemd-analyze", arguments);
        await analysis.ExitAsync();

        // A wrong value is only a remark, with exit code 0. Other remarks may be about this machine's own units.
        Assert.Contains("wrong.service", analysis.Errors);
        Assert.DoesNotContain("right.service", analysis.Errors);
    }

    [Fact]
    public async Task The_unit_fits_the_programs_arguments_exit_codes_and_drain()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'a')");
        var arguments = ValueOf("ExecStart").Replace(ValueOf("WorkingDirectory"), rig.Cdc.Directory.Root).Split(' ')[1..];
        var withoutFile = await rig.Cdc.RunAsync(arguments);
        rig.ConfigureProgram();
        using var service = rig.Cdc.Start(arguments);
        await service.LoggedAsync("Streaming");

        service.Send(PosixSignalNumber.Terminate);

        Assert.Equal(0, await service.ExitAsync());
        Assert.Single(rig.Cdc.Lines());
        Assert.Equal($"{withoutFile.Code} {ExitCode.Of(CdcErrorKind.Gap)}", ValueOf("RestartPreventExitStatus"));
        Assert.True(TimeSpan.FromSeconds(int.Parse(ValueOf("TimeoutStopSec"))) >= 2 * rig.Options.DrainTimeout);
    }

    private static string ValueOf(string key) =>
        Unit.Split('\n').Single(line => line.StartsWith($"{key}=", StringComparison.Ordinal))[(key.Length + 1)..];
}
