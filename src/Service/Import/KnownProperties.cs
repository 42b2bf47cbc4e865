using System.Text.RegularExpressions;

namespace CdcService.Import;

/// <summary>Accounts for the properties that become no setting: those that are harmless, and those that cdc has no equal of.</summary>
internal static class KnownProperties
{
    private const string Converter = @"(key|value)\.converter\.";
    private const string Producer = @"producer\.override\.";
    private const string NoJava = "cdc cannot run Java code";

    // No value of these changes a record.
    private static readonly (string Keys, string Reason)[] Harmless =
    [
        (@"name|type|tasks|tasks\.max(\.enforce)?|connector\.class|quarkus\..*|offsets?\.(storage|flush).*|config\.action\.reload"
            + @"|config\.providers.*|(connector|(key|value|header)\.converter)\.plugin\.version|transaction\.boundary(\.interval\.ms)?"
            + @"|(admin|consumer)\.override\..*|executor\.shutdown\.timeout\.ms",
            "there is no Connect runtime"),
        (@"(schema|database)\.history.*|database\.server\.id|include\.schema\.changes|errors\.deadletterqueue\..*",
            "the PostgreSQL connector does not use it either"),
        (@"offset\.mismatch\.strategy|(internal\.)?slot\.seek\.to\.known\.offset\.on\.start|internal\.log\.position\.check\.enable",
            "cdc goes on from the slot, and stops if changes may have been missed"),
        (@"signal\.(poll\..*|emit\..*|kafka\..*|consumer\..*|file)|notification\.sink\.topic\.name",
            "it only tunes a channel"),
        (@"incremental\.snapshot\.(chunk\.size|watermarking\.strategy|allow\.schema\.changes)|read\.only",
            "a backfill sizes its own chunks, and writes no watermarks"),
        (@"snapshot\.(delay\.ms|fetch\.size|max\.threads(\.multiplier)?|lock\.timeout\.ms|locking\.mode(\.custom\.name)?|isolation\.mode"
            + @"|tables\.order\.by\.row\.count)|legacy\.snapshot\.max\.threads|streaming\.delay\.ms",
            "cdc's snapshot is consistent, and tunes itself"),
        (@"snapshot\.mode\.configuration\.based\.(snapshot\.(data|schema|on\.(schema|data)\.error)|start\.stream)"
            + @"|snapshot\.(query\.)?mode\.custom\.name",
            "source.snapshot alone decides, and cdc stops if changes may have been missed"),
        (@"max\.(batch|queue)\.size(\.in\.bytes)?|poll\.(dispatch\.)?interval\.ms|query\.fetch\.size|status\.update\.interval\.ms"
            + @"|schema\.refresh\.mode|topic\.cache\.size|queue\.provider\.type|lsn\.flush\.timeout\.(ms|action)"
            + @"|connection\.validation\.timeout\.ms|internal\.create\.slot\.command\.timeout"
            + @"|database\.(tcpKeepAlive|query\.timeout\.ms|(connect|login|socket)Timeout|ApplicationName)"
            + $@"|{Converter}(schemas\.cache\.(size|config)|max\.schemas\.per\.subject)"
            + $@"|{Producer}(buffer\.memory|max\.block\.ms|(send|receive)\.buffer\.bytes|metadata\.max\.idle\.ms)",
            "cdc tunes itself"),
        (@"errors\.(max\.retries|retry\.(timeout|delay\.max\.ms)|log\.(enable|include\.messages))|retriable\.restart\.connector\.wait\.ms"
            + @"|slot\.(max\.retries|retry\.delay\.ms)|(internal\.)?custom\.retriable\.exception"
            + $@"|{Producer}(acks|retries|enable\.idempotence|delivery\.timeout\.ms|max\.in\.flight\.requests\.per\.connection"
            + @"|(retry|reconnect)\.backoff(\.max)?\.ms|(key|value)\.serializer)",
            "cdc retries until it succeeds, keeps the order, and waits for all replicas"),
        (@"errors\.tolerance|event\.(processing|converting)\.failure\.handling\.mode",
            "cdc skips no event in silence. To go on past one that Kafka refuses, set the sink's deadLetters"),
        (@"custom\.(metric\.tags|sanitize\.pattern)|statistics\.metrics\.enabled|internal\.advanced\.metrics\.enable"
            + @"|guardrail\.collections\.(max|limit\.action)|openlineage\.integration\..*",
            "it is about monitoring, and cdc has its own"),
        (@"snapshot\.select\.statement\.overrides\..+",
            "it counts only with snapshot.select.statement.overrides"),
    ];

    // These are harmless while they are empty or have one of the listed values, and unsettled otherwise.
    private static readonly (string Keys, string Values, string Reason)[] Limited =
    [
        (@"slot\.drop\.on\.stop", "false",
            "stopping the connector would drop the slot, and lose the changes until cdc starts. Turn it off in the connector first"),
        (@"flush\.lsn\.source", "true", "cdc confirms what Kafka has, so the server then removes that WAL. Check that nothing needs it"),
        (@"lsn\.flush\.mode", "connector|connector_and_driver",
            "cdc confirms what Kafka has, so the server then removes that WAL. Check that nothing needs it"),
        (@"replica\.identity\.autoset\.values", "",
            "cdc alters no table. See that each has its REPLICA IDENTITY, which it does if the connector has run since it was created"),
        (@"database\.initial\.statements", "", "cdc runs no statements on connecting. Put settings in the connection's options"),
        (@"snapshot\.select\.statement\.overrides", "",
            "cdc's snapshot would send every row and column. Set source.snapshot to never, and use cdc backfill --where"),
        (@"snapshot\.query\.mode", "select_all", $"{NoJava}. Set source.snapshot to never, and use cdc backfill --where"),
        (@"xmin\.fetch\.interval\.ms", "0", "source.xmin is always null in cdc's records. Check that no consumer reads it"),
        (@"include\.schema\.comments", "false", "cdc's schemas have no comments. Check that no consumer reads them"),
        (@"notification\.enabled\.channels", @"(log|jmx|[,\s])*", "cdc writes no notifications. Follow snapshots with cdc status"),
        ("converters", "", $"{NoJava}, so the columns that a custom converter handles get their usual form"),
        (@"post\.processors", "", $"{NoJava}. To read unchanged large values from the source, set the sink's unchanged to fetch"),
        (@"topic\.naming\.strategy", @"io\.debezium\.schema\.SchemaTopicNamingStrategy", $"{NoJava}. Set the sink's topic"),
        (@"sourceinfo\.struct\.maker", @"io\.debezium\.connector\.postgresql\.PostgresSourceInfoStructMaker",
            $"{NoJava}, so the source block has its usual fields"),
        (@"transaction\.metadata\.factory", @"io\.debezium\.pipeline\.txmetadata\.DefaultTransactionMetadataFactory",
            $"{NoJava}, so transaction metadata has its usual fields"),
        (@"header\.converter", @"(org\.apache\.kafka\.connect\.storage\.)?SimpleHeaderConverter",
            "cdc writes headers as Connect's default converter does. Check the consumers that read them"),
        ($@"{Producer}(partitioner\.class|interceptor\.classes)", @"org\.apache\.kafka\.clients\.producer\.internals\.DefaultPartitioner",
            $"{NoJava}. It partitions by the key, as the Java producer does by default"),
        ($@"{Producer}partitioner\.ignore\.keys", "false", "cdc keeps each key in one partition. Check that this suits the consumers"),
        ($@"{Converter}(use\.latest\.version|normalize\.schemas)", "false",
            "cdc registers or looks up each table's own schema, as it is. Check that the registry has or accepts it"),
        ($@"{Converter}(opentelemetry\.tracing\.attributes\.enable|schema\.data\.name\.source\.header\.enable)", "false",
            "cdc's CloudEvents have the converter's default attributes. Check what the consumers read"),
        ($@"{Converter}(schema\.cloudevents\.name|metadata\.source)", "value",
            "cdc's CloudEvents have the converter's default attributes. Check what the consumers read"),
        ($@"{Converter}schema\.name\.adjustment\.mode", "avro",
            "cdc's CloudEvents have the converter's default names. Check what the consumers read"),
    ];

    public static void Apply(Connector connector)
    {
        foreach (var key in connector.KeysUnder("").Where(key => !connector.IsAccountedFor(key)))
        {
            if (Array.Find(Harmless, known => IsWhole(key, known.Keys)).Reason is { } why)
            {
                connector.Dismiss(key, why);
            }
            else if (Array.Find(Limited, known => IsWhole(key, known.Keys)) is (not null, var values, var reason))
            {
                if (connector.Peek(key) is { } value && !IsWhole(value, $"(?i){values}"))
                    connector.Block(key, reason);
                else
                    connector.Dismiss(key, "with this value it changes nothing");
            }
        }
    }

    private static bool IsWhole(string text, string pattern) => Regex.IsMatch(text, $@"\A({pattern})\z");
}
