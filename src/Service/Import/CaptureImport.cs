using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Import;

/// <summary>Imports the slot and the publication, and which tables, operations and messages are captured.</summary>
internal static class CaptureImport
{
    public static void Apply(Connector connector, string? signals, JsonObject source, JsonObject sink)
    {
        var isPgOutput = IsPgOutput(connector);
        source["slot"] = connector.Text("slot.name", "source.slot") ?? "debezium";
        source["publication"] = connector.Text("publication.name", "source.publication") ?? "dbz_publication";
        Tables(connector, signals, isPgOutput, source, sink);
        var viaRoot = connector.Flag("publish.via.partition.root", "source.publishViaPartitionRoot") ?? false;
        source["publishViaPartitionRoot"] = viaRoot && isPgOutput;
        source["failover"] = connector.Flag("slot.failover", "source.failover") ?? false;
        Operations(connector, isPgOutput, sink);
        StreamParameters(connector, sink);
    }

    private static bool IsPgOutput(Connector connector)
    {
        string[] plugins = ["pgoutput", "decoderbufs", "wal2json", "wal2json_rds", "wal2json_streaming", "wal2json_rds_streaming"];
        if (connector.Choice("plugin.name", "source.slot", plugins) == "pgoutput")
        {
            connector.Dismiss("plugin.name", "cdc always uses pgoutput");
            return true;
        }

        connector.Note("plugin.name is not pgoutput (the default is decoderbufs), so a slot that the connector has made cannot be"
            + " taken over, and cdc run will refuse it. Then give source.slot a new name, set source.snapshot to never, start cdc,"
            + " and stop Debezium once it has passed that point. Changes in between come twice.");
        return false;
    }

    private static void Tables(Connector connector, string? signals, bool isPgOutput, JsonObject source, JsonObject sink)
    {
        const string Mode = "publication.autocreate.mode";
        var mode = connector.Choice(Mode, "source.tables", "all_tables", "filtered", "disabled", "no_tables") ?? "all_tables";
        var lists = TableLists.Read(connector);
        var excludesSignals = signals is not null && lists.Excludes(signals);
        if (signals is not null)
            lists.Included?.Add(Regex.Escape(signals));

        // An exclusion always wins in cdc. So if one covers the signal table, only the sink can have the exclusions.
        var publishesAll = isPgOutput && mode == "all_tables";
        List<string> published = excludesSignals ? lists.Inclusions : [.. lists.Inclusions, .. lists.Exclusions];
        source.PutList("tables", publishesAll ? ["*.*"] : published);
        if (lists.Included is not null || lists.Exclusions.Count > 0)
            sink.PutList("tables", [.. lists.Inclusions, .. lists.Exclusions]);
        if (connector.Flag("table.ignore.builtin", "the sink's excludeTables") != false)
            sink.PutList("excludeTables", [@"/.*\.spatial_ref_sys/"]);

        if (!isPgOutput)
        {
            connector.Dismiss(Mode, "only pgoutput has a publication");
        }
        else if (mode == "no_tables")
        {
            connector.Block(Mode, "if the publication is missing, cdc creates it with all of source.tables. See that it exists");
        }
        else if (mode == "disabled")
        {
            connector.Guess("The publication exists. If it does not, cdc creates it with all of source.tables, where Debezium failed.");
        }
        else if (mode == "filtered")
        {
            connector.Note("cdc does not alter a publication that Debezium made. For a table that it lacks, the log gives the SQL.");
        }
    }

    private static void Operations(Connector connector, bool isPgOutput, JsonObject sink)
    {
        const string Skipped = "skipped.operations";
        var codes = connector.List(Skipped, "the sink's excludeOperations, and debezium.truncates") ?? ["t"];
        var excluded = new List<string>();
        foreach (var code in codes)
        {
            if (code is "c" or "u" or "d")
                excluded.Add(code switch { "c" => "insert", "u" => "update", _ => "delete" });
            else if (code is not ("t" or "r" or "none"))
                connector.Block(Skipped, "it has a value other than c, u, d, t and none. Set the sink's excludeOperations");
        }

        // Only pgoutput sends truncates and logical messages.
        if (!isPgOutput)
            excluded.Add("message");
        else if (sink.ContainsKey("tables"))
            sink.PutList("messages", ["*"]);
        sink.PutList("excludeOperations", excluded);
        if (isPgOutput && !codes.Contains("t"))
            sink.Child("debezium")["truncates"] = true;
    }

    private static void StreamParameters(Connector connector, JsonObject sink)
    {
        const string Key = "slot.stream.params";
        var parameters = connector.Map(Key, "the sink's excludeOrigins") ?? "";
        foreach (var parameter in parameters.Replace(" ", "", StringComparison.Ordinal).Split(';', StringSplitOptions.RemoveEmptyEntries))
        {
            if (parameter == "origin=none")
                sink.PutList("excludeOrigins", ["*"]);
            else if (parameter != "origin=any")
                connector.Block(Key, "cdc chooses the plugin's parameters itself. Filter with the sink's tables and rules");
        }
    }
}
