using System.Text.Encodings.Web;
using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Replication.Connections;

namespace CdcService.Import;

/// <summary>Makes the cdc.json for a connector. Where the connector sets nothing, Debezium's defaults are written out.</summary>
internal static class DebeziumImport
{
    private static readonly (string Keys, string Reason)[] NotNeeded =
    [
        (@"name|type|tasks|tasks\.max|connector\.class|quarkus\..*|debezium\.sink\.type|offset\.(storage|flush).*"
            + @"|(schema|database)\.history.*|database\.server\.id|include\.schema\.changes",
            "there is no Connect runtime"),
        (@"heartbeat\.(interval\.ms|action\.query|topics\.prefix)|topic\.heartbeat\.prefix",
            "an idle slot moves on by itself. No heartbeat records are written"),
        (@"signal\..*|incremental\.snapshot\..*|read\.only",
            "cdc backfill needs no signals"),
        (@"snapshot\.(mode|delay\.ms|fetch\.size|max\.threads.*|lock.*|isolation\.mode|include\.collection\.list|tables\.order.*)"
            + @"|streaming\.delay\.ms",
            "no snapshot is taken"),
        (@"max\.(batch|queue)\.size.*|poll\..*|query\.fetch\.size|status\.update\.interval\.ms|xmin\.fetch.*"
            + @"|schema\.refresh\.mode|database\.(tcpKeepAlive|query\.timeout\.ms)|table\.ignore\.builtin",
            "cdc tunes itself"),
        (@"errors\.(max\.retries|retry.*|log.*)|retriable\..*|slot\.(max\.retries|retry\.delay\.ms)"
            + @"|producer\.override\.(acks|retries|enable\.idempotence|(key|value)\.serializer)",
            "cdc retries until it succeeds, and waits for all replicas"),
        (@"publication\.autocreate\.mode|publish\.via\.partition\.root|slot\.failover|replica\.identity\.autoset\.values",
            "the slot, the publication and the tables are used as they are"),
    ];

    // These change nothing while they have Debezium's default.
    private static readonly Dictionary<string, string> Defaults = new()
    {
        ["slot.drop.on.stop"] = "false",
        ["schema.name.adjustment.mode"] = "none",
        ["field.name.adjustment.mode"] = "none",
        ["skip.messages.without.change"] = "false",
        ["include.schema.comments"] = "false",
        ["flush.lsn.source"] = "true",
        ["errors.tolerance"] = "none",
        ["event.processing.failure.handling.mode"] = "fail",
        ["topic.naming.strategy"] = "io.debezium.schema.SchemaTopicNamingStrategy",
        ["header.converter"] = "org.apache.kafka.connect.storage.SimpleHeaderConverter",
    };

    public static string ToConfig(Connector connector, string? brokers)
    {
        var tables = TableImport.Patterns(connector);
        var source = Source(connector, tables);
        var sink = new JsonObject { ["name"] = "kafka", ["type"] = "kafka" };
        KafkaImport.Apply(connector, brokers, sink);
        TableImport.Apply(connector, tables, sink);
        FormatImport.Apply(connector, sink);
        TransformImport.Apply(connector, sink);
        foreach (var key in connector.Keys.Where(key => !connector.IsSettled(key)))
        {
            if (Array.Find(NotNeeded, known => Regex.IsMatch(key, $"^({known.Keys})$")).Reason is { } reason)
                connector.Dismiss(key, reason);
            else if (HasDefault(connector, key))
                connector.Dismiss(key, "it has its default");
        }

        var config = new JsonObject { ["source"] = source, ["sinks"] = new JsonArray(sink) };
        var options = new JsonSerializerOptions { WriteIndented = true, Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping };
        return config.ToJsonString(options);
    }

    private static bool HasDefault(Connector connector, string key) =>
        connector.Peek(key) is not { } value || value.Equals(Defaults.GetValueOrDefault(key), StringComparison.OrdinalIgnoreCase);

    private static JsonObject Source(Connector connector, List<string>? tables)
    {
        var source = new JsonObject { ["connection"] = Connection(connector) };
        source.PutText("slot", connector.Map("slot.name", "source.slot") ?? "debezium");
        source.PutText("publication", connector.Map("publication.name", "source.publication") ?? "dbz_publication");
        var publishesAllTables = connector.Peek("publication.autocreate.mode") is null or "all_tables";
        source.PutList("tables", publishesAllTables || tables is null ? ["*.*"] : tables);
        source["snapshot"] = "never";
        if (connector.Peek("plugin.name") == "pgoutput")
        {
            connector.Dismiss("plugin.name", "cdc always uses pgoutput");
        }
        else
        {
            connector.Refuse("plugin.name", "only a slot of pgoutput can be taken over");
            connector.Note("plugin.name is not pgoutput (the default is decoderbufs), so this slot cannot be taken over,"
                + " and cdc run will refuse it. Give source.slot a new name, start cdc, and stop Debezium once it has"
                + " passed that point. Changes in between come twice.");
        }

        if (connector.Peek("snapshot.mode") is "always" or "initial_only")
            connector.Refuse("snapshot.mode", "cdc streams, and takes a snapshot only when cdc backfill asks for one");
        return source;
    }

    private static string Connection(Connector connector)
    {
        var values = new Dictionary<string, string>();
        foreach (var key in (string[])["hostname", "port", "dbname", "user", "sslmode", "sslrootcert", "sslcert", "sslkey"])
        {
            if (connector.Map($"database.{key}", "source.connection") is { } value)
                values[key == "hostname" ? "host" : key] = Connector.ToSetting(value);
        }

        if (!values.ContainsKey("dbname") || !values.ContainsKey("host"))
            throw new CdcException(CdcErrorKind.Configuration, "The connector has no database.hostname or no database.dbname. Add them.");
        if (connector.Peek("database.password") is { } password && Connector.IsVariable(password))
            values["password"] = Connector.ToSetting(connector.Map("database.password", "source.connection")!);
        else if (connector.Map("database.password", "the variable PGPASSWORD") is not null)
            connector.Note("The password is not copied. Set PGPASSWORD, or put it in ~/.pgpass.");
        if (values.ContainsKey("sslkey"))
            connector.Note("sslkey must be a PEM file. Convert a .pk8 file with: openssl pkey -inform DER -in KEY.pk8 -out KEY.pem");

        // References to variables are quoted, because their values may contain spaces.
        return Regex.Replace(ConnectionText.Join(values), @"=(\$\{\w+\})(?= |$)", "='$1'");
    }
}
