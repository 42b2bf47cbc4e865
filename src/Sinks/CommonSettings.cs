using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The settings that several types of sink read in the same way.</summary>
internal static class CommonSettings
{
    /// <summary>A path that no other sink may have.</summary>
    public static string? OwnPath(this SinkSetup setup, string key, string meaning)
    {
        var path = setup.Settings.FullPath(key, meaning);
        if (path is not null && !setup.TryClaim(path))
            setup.Settings.Problem(key, "is another sink's too. Give each its own");
        return path;
    }

    /// <summary>The required <c>path</c> of a sink that writes one file.</summary>
    public static string OwnFile(this SinkSetup setup, string meaning, string example)
    {
        var path = setup.OwnPath("path", meaning);
        setup.Settings.Require("path", $"\"{example}\"");
        return path ?? example;
    }

    public static TimeSpan RequestTimeout(this SettingsSection settings, TimeSpan otherwise)
    {
        var timeout = settings.Duration("timeout", "How long one request may take.", otherwise);
        if (timeout <= TimeSpan.Zero)
            settings.Problem("timeout", "must be above zero");
        return timeout;
    }

    public static string? Username(this SettingsSection settings) => settings.Text("username", "The user for basic authentication.");

    public static string? Password(this SettingsSection settings) => settings.Text("password", "That user's password.");

    public static string? CaCertificate(this SettingsSection settings) =>
        settings.FullPath("caCertificate", "A PEM file with the authorities to trust instead of the system's.");
}
