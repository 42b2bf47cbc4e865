using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>Reads an entry of <c>topics.groups</c>.</summary>
internal static class TopicGroupSettings
{
    public static KafkaTopicGroup Read(SettingsSection settings)
    {
        var group = new KafkaTopicGroup();
        group.Include.AddRange(Patterns(
            settings,
            "include",
            "Regular expressions for the whole names of this group's topics. A topic belongs to the first group that matches it."));
        settings.Require("include", """["cdc\\.public\\..*"]""");
        if (group.Include.Count == 0)
            settings.Problem("include", "matches no topic. Add a regular expression");
        group.Exclude.AddRange(Patterns(settings, "exclude", "Regular expressions for the topics to leave out of this group."));
        group.Partitions = settings.Number(
            "partitions", "The number of partitions of this group's topics. It overrides topics.partitions.", least: 1);
        group.Replicas = settings.Number(
            "replicas", "The replication factor of this group's topics. It overrides topics.replicas.", least: 1, most: short.MaxValue);
        var topicSettings = settings.Map(
            "settings", "The settings of this group's topics. They replace all of topics.settings.", separator: '.');
        group.Settings = settings.Has("settings") ? topicSettings : null;
        return group;
    }

    private static List<Regex> Patterns(SettingsSection settings, string key, string meaning)
    {
        var patterns = settings.List(key, meaning) ?? [];
        try
        {
            return [.. patterns.Select(pattern => new Regex($@"\A(?:{pattern})\z", RegexOptions.None, TimeSpan.FromSeconds(1)))];
        }
        catch (ArgumentException)
        {
            settings.Problem(key, "has an entry that is not a regular expression");
            return [];
        }
    }
}
