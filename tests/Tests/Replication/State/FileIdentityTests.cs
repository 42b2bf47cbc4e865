using System.Reflection;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class FileIdentityTests
{
    [Fact]
    public void The_system_call_that_older_musl_needs_gives_the_same_identity_as_the_function()
    {
        Assert.SkipUnless(OperatingSystem.IsLinux(), "Only Linux has statx.");
        using var directory = new TempDirectory();
        File.WriteAllText(directory["file"], "");

        // Two assemblies have this type, so it cannot be named here. Other tests get the same answers whichever way is in use.
        var type = typeof(Pipeline).Assembly.GetType("CdcService.Shared.FileIdentity")!;
        var lacksStatx = type.GetField("_lacksStatx", BindingFlags.Static | BindingFlags.NonPublic)!;
        var byFunction = Identify();
        var before = lacksStatx.GetValue(null);
        lacksStatx.SetValue(null, true);
        var byCall = Identify();
        lacksStatx.SetValue(null, before);

        Assert.Equal(byFunction, byCall);
        Assert.NotEqual(0L, type.GetProperty("Device")!.GetValue(byCall));

        object? Identify() => type.GetMethod("Of")!.Invoke(null, [directory["file"]]);
    }
}
