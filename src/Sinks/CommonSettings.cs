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

    /// <summary>The required <c>url</c> of a sink that talks to one HTTP server.</summary>
    public static string ServerUrl(this SettingsSection settings, string meaning, string example)
    {
        var text = settings.RequiredText("url", meaning, example);
        if (!Uri.TryCreate(text, UriKind.Absolute, out var url) || url.Scheme is not ("http" or "https"))
            settings.Problem("url", $"is not an http or https URL. Write it as {example}");
        return text;
    }

    /// <summary>Records a mistake if the sink has a <c>connection</c> that cannot be parsed.</summary>
    public static void CheckConnection(this SettingsSection settings, string? connection)
    {
        if (settings.Has("connection") && connection is not null)
            settings.Check("connection", () => SinkDatabase.Validate(connection));
    }

    public static TimeSpan RequestTimeout(this SettingsSection settings, TimeSpan otherwise)
    {
        var timeout = settings.Duration("timeout", "How long one request may take.", otherwise);
        if (timeout <= TimeSpan.Zero)
            settings.Problem("timeout", "must be above zero");
        return timeout;
    }

    public static string? Username(this SettingsSection settings) => settings.Text("username", "The user for basic authentication.");

    public static string? Password(this SettingsSection settings) => settings.Text("password", "The password that goes with username.");

    public static string? CaCertificate(this SettingsSection settings) =>
        settings.FullPath("caCertificate", "A PEM file with the CA certificates to trust in place of the system's.");
}
