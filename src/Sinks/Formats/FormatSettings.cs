using CdcService.Replication;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Formats;

/// <summary>Reads a sink's <c>format</c>, with the settings of each.</summary>
internal static class FormatSettings
{
    private enum Name
    {
        Json,
        Debezium,
        Cloudevents,
    }

    private enum NativeName
    {
        Json,
    }

    /// <param name="setup">The sink.</param>
    /// <param name="listsTruncates">Whether the sink asks for truncates in its list of operations.</param>
    public static ChangeFormat Read(SinkSetup setup, bool listsTruncates)
    {
        var settings = setup.Settings;
        var name = settings.Choice<Name>("format", "The format of the events.");
        var json = ReadJson(settings);
        var cloudEvents = ReadCloudEvents(SectionOf(Name.Cloudevents, "cloudEvents"), setup, json);
        var debezium = DebeziumSettingsReader.Read(SectionOf(Name.Debezium, "debezium"), setup.Database, listsTruncates);
        return name switch
        {
            Name.Debezium => new DebeziumFormat(debezium) { Logger = setup.Logger },
            Name.Cloudevents => cloudEvents,
            _ => json,
        };

        SettingsSection SectionOf(Name format, string key)
        {
            var section = settings.Section(key);
            if (section.IsPresent && name != format)
                settings.Problem(key, $"has no effect. Set \"format\": \"{key.ToLowerInvariant()}\", or remove it");
            return section;
        }
    }

    /// <summary>For a sink that has only the native format.</summary>
    public static JsonFormat ReadNativeOnly(SettingsSection settings)
    {
        settings.Choice<NativeName>("format", "The format of the events. This sink supports only json.");
        return ReadJson(settings);
    }

    private static JsonFormat ReadJson(SettingsSection settings) => new()
    {
        BigNumbersAsStrings = settings.Flag(
            "bigNumbersAsStrings",
            "Whether the json and cloudevents formats write bigint and numeric values as strings, so that JavaScript loses no digits."),
    };

    private static CloudEventsFormat ReadCloudEvents(SettingsSection settings, SinkSetup setup, JsonFormat data)
    {
        var otherwise = $"/cdc/{Uri.EscapeDataString(setup.Database)}/{Uri.EscapeDataString(setup.Source.Slot)}";
        var source = settings.Text("source", "The source attribute of each CloudEvent. Give each pipeline a different value.", otherwise);
        if (source.Length == 0 || !Uri.IsWellFormedUriString(source, UriKind.RelativeOrAbsolute))
            settings.Problem("source", "must be a URI reference, such as \"/shop/orders\"");
        return new CloudEventsFormat(source, data);
    }
}
