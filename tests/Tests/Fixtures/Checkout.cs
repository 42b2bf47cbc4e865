namespace CdcService.Tests;

/// <summary>The repository, for the tests of what is in it beside the code.</summary>
public static class Checkout
{
    public static string PathOf(string name)
    {
        var directory = new DirectoryInfo(AppContext.BaseDirectory);
        while (directory is not null && !File.Exists(Path.Combine(directory.FullName, "CdcService.sln")))
            directory = directory.Parent;
        return Path.Combine(directory?.FullName ?? throw new DirectoryNotFoundException("This test needs the checkout."), name);
    }

    public static string Read(string name) => File.ReadAllText(PathOf(name));
}
