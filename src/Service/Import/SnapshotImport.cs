using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Import;

/// <summary>Imports when existing rows are sent: the snapshot's mode and tables, and the signals that ask for more.</summary>
internal static partial class SnapshotImport
{
    private const string Mode = "snapshot.mode";
    private const string Target = "source.snapshot";

    /// <summary>Returns the table whose rows start backfills, or null if there is none.</summary>
    public static string? SignalTable(Connector connector)
    {
        const string Channels = "signal.enabled.channels";
        const string Key = "signal.data.collection";
        var channels = connector.List(Channels, "the signals sink") ?? ["source"];
        if (channels.Except(["source", "jmx"]).Any())
            connector.Block(Channels, "cdc reads signals only from a table. Have what sends them insert there, or run cdc backfill");
        if (!channels.Contains("source"))
        {
            connector.Dismiss(Key, "the source channel is off, and a backfill writes no watermarks");
            return null;
        }

        var table = connector.Map(Key, "the signals sink");
        if (table is null || PlainTable().IsMatch(table))
            return table;
        connector.Block(Key, "it is not one plain schema.table. Add a sink of the type signals, and list its table in source.tables");
        return null;
    }

    public static void Apply(Connector connector, string? signals, JsonObject source, JsonObject sink)
    {
        var (snapshot, streams) = ModeOf(connector);
        source["snapshot"] = snapshot;
        source["autoBackfill"] = false;
        if (!streams)
        {
            sink.PutList("operations", ["read"]);
            sink.Child("debezium").Remove("truncates");
            connector.Note("The connector took a snapshot and did not stream. Use cdc run --until-caught-up, and then cdc teardown,"
                + " so that no slot is left to hold WAL.");
        }

        // Debezium sends the signals themselves to Kafka, but leaves their table out of a snapshot.
        if (signals is not null)
            SkipReads(sink, TableLists.PatternsOf([Regex.Escape(signals)]));
        if (snapshot == "never")
        {
            foreach (var key in connector.KeysUnder("snapshot.").Where(key => ShapesSnapshot().IsMatch(key)))
                connector.Dismiss(key, "no snapshot is taken");
        }
        else
        {
            LimitTables(connector, signals is not null, sink);
        }
    }

    private static (string Snapshot, bool Streams) ModeOf(Connector connector)
    {
        string[] modes =
        [
            "initial", "when_needed", "exported", "always", "initial_only", "no_data", "never", "schema_only", "configuration_based",
        ];
        return connector.Choice(Mode, Target, modes) switch
        {
            "always" => ("always", true),
            "initial_only" => ("newSlot", false),
            "no_data" or "never" or "schema_only" => ("never", true),
            "configuration_based" => ByFlags(connector),
            _ => ("newSlot", true),
        };
    }

    private static (string Snapshot, bool Streams) ByFlags(Connector connector)
    {
        // In this mode Debezium does not look at its offsets, so it takes a snapshot at every start or at none.
        var copies = connector.Flag($"{Mode}.configuration.based.snapshot.data", Target) == true;
        var streams = connector.Flag($"{Mode}.configuration.based.start.stream", "the sink's operations") == true;
        if (!copies && !streams)
            connector.Block(Mode, "with these flags the connector neither took a snapshot nor streamed. Set source.snapshot");
        return (copies ? "always" : "never", streams || !copies);
    }

    private static void LimitTables(Connector connector, bool hasSignals, JsonObject sink)
    {
        const string Key = "snapshot.include.collection.list";
        if (connector.Expressions(Key, "the sink's rules") is not { } expressions)
            return;
        var listed = TableLists.Supported(connector, Key, expressions);
        SkipReads(sink, ["*.*", .. listed.Select(expression => $"!/{expression}/")]);
        const string Consequence = "the rule that keeps other tables out of the snapshot keeps them out of backfills too";
        if (hasSignals)
            connector.Block(Key, $"{Consequence}, so signals for them would send nothing. Remove that rule once the snapshot is done");
        else
            connector.Note($"For {Key}, {Consequence}. Remove it before you backfill one.");
    }

    private static void SkipReads(JsonObject sink, List<string> tables)
    {
        var rule = new JsonObject();
        rule.PutList("tables", tables);
        rule.PutList("excludeOperations", ["read"]);
        sink.Append("rules", rule);
    }

    [GeneratedRegex(@"^[\w$-]+\.[\w$-]+\z")]
    private static partial Regex PlainTable();

    [GeneratedRegex(@"^snapshot\.(include\.collection\.list|select\.statement\.overrides.*|query\.mode)\z")]
    private static partial Regex ShapesSnapshot();
}
