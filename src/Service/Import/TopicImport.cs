using System.Text.Json.Nodes;

namespace CdcService.Import;

/// <summary>Imports the names of topics, the heartbeats, and how topics are created.</summary>
internal static class TopicImport
{
    private const string Target = "the sink's topics";
    private const string OwnCount = "a group cannot leave to the broker what the default group sets. Give it a count in topics.groups";

    public static void Apply(Connector connector, JsonObject sink)
    {
        var format = sink.Child("debezium");
        var prefix = (string)format["prefix"]!;
        var delimiter = connector.Text("topic.delimiter", "debezium.delimiter") ?? ".";
        if (delimiter != ".")
        {
            format["delimiter"] = delimiter;

            // Debezium names this one topic without its delimiter.
            sink["messageTopic"] = $"{prefix}.message";
        }

        if (connector.Text("topic.transaction", "the sink's transactionTopic") is { } transactions)
            sink["transactionTopic"] = prefix + delimiter + transactions;
        Heartbeats(connector, sink, delimiter + prefix);
        Creation(connector, sink);
    }

    private static void Heartbeats(Connector connector, JsonObject sink, string suffix)
    {
        const string Topic = "the sink's heartbeatTopic";
        const string Former = "heartbeat.topics.prefix";
        string[] dependent = ["heartbeat.action.query", "topic.heartbeat.name", "topic.heartbeat.prefix", Former];
        if (connector.Number("heartbeat.interval.ms", "the sink's heartbeat") is not (> 0 and var interval))
        {
            Array.ForEach(dependent, key => connector.Dismiss(key, "heartbeats are off"));
            return;
        }

        var heartbeat = sink.Child("heartbeat");
        heartbeat["interval"] = $"{interval}ms";
        heartbeat.Put("query", connector.Text("heartbeat.action.query", "the sink's heartbeat"));

        // The version that brought topic.prefix stopped reading the former name.
        connector.Dismiss(Former, "Debezium has not read it since 2.0");
        var formerStart = connector.Has("topic.prefix") ? null : connector.Text(Former, Topic);
        var start = connector.Text("topic.heartbeat.prefix", Topic) ?? formerStart;
        var name = connector.Text("topic.heartbeat.name", Topic);
        sink.Put("heartbeatTopic", name ?? (start is null ? null : start + suffix));
    }

    private static void Creation(Connector connector, JsonObject sink)
    {
        var topics = new JsonObject();
        topics.Put("create", connector.Flag("topic.creation.enable", Target));
        connector.Dismiss("topic.creation.default.include", "the default group takes every other topic");
        connector.Dismiss("topic.creation.default.exclude", "the default group takes every other topic");
        ReadGroup(connector, "default", topics);
        var names = connector.List("topic.creation.groups", Target) ?? [];
        foreach (var name in names.Distinct().Where(name => name != "default"))
        {
            var group = new JsonObject();
            group.PutList("include", connector.Expressions($"topic.creation.{name}.include", Target));
            group.PutList("exclude", connector.Expressions($"topic.creation.{name}.exclude", Target));
            ReadGroup(connector, name, group);

            // Connect gives a group none of the default group's settings, and cdc gives it all unless it has its own.
            if (topics.ContainsKey("settings"))
                group.Child("settings");
            if (topics.ContainsKey("partitions") && !group.ContainsKey("partitions"))
                connector.Block($"topic.creation.{name}.partitions", OwnCount);
            if (topics.ContainsKey("replicas") && !group.ContainsKey("replicas"))
                connector.Block($"topic.creation.{name}.replication.factor", OwnCount);

            // A group that includes nothing takes no topic.
            if (group.ContainsKey("include"))
                topics.Append("groups", group);
        }

        foreach (var key in connector.KeysUnder("topic.creation.").Where(key => !connector.IsAccountedFor(key)))
            connector.Dismiss(key, "its group is not in topic.creation.groups");
        sink.Put("topics", topics);
    }

    private static void ReadGroup(Connector connector, string name, JsonObject group)
    {
        var prefix = $"topic.creation.{name}.";
        group.Put("partitions", Count("partitions", int.MaxValue));
        group.Put("replicas", Count("replication.factor", short.MaxValue));
        foreach (var key in connector.KeysUnder(prefix).Where(key => !connector.IsAccountedFor(key)))
        {
            if (connector.Text(key, Target) is { } value)
                group.Child("settings")[key[prefix.Length..]] = value;
        }

        // A group has the default group's count unless it sets its own, and -1 leaves the count to the broker.
        JsonNode? Count(string setting, int most)
        {
            var key = connector.Has(prefix + setting) ? prefix + setting : $"topic.creation.default.{setting}";
            if (connector.Peek(key) is { } value && References.IsOne(value))
                return connector.Text(key, Target);
            return connector.Number(key, Target, least: -1, most) is > 0 and var count ? count : null;
        }
    }
}
