using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Writes the parts of an event that say where a change came from.</summary>
internal sealed class DebeziumBlocks(DebeziumSettings settings)
{
    /// <summary>The version of Debezium whose format this is, with a suffix which shows that cdc wrote the event.</summary>
    private const string Version = "3.7.0-cdc";

    private readonly byte[] _head = Encoding.UTF8.GetBytes(
        $"\"source\":{{\"version\":\"{Version}\",\"connector\":\"postgresql\","
        + $"\"name\":{ConnectJson.Quote(settings.Prefix)},\"ts_ms\":");

    private readonly byte[] _database = Encoding.UTF8.GetBytes($"\",\"db\":{ConnectJson.Quote(settings.Database)},\"sequence\":\"");
    private readonly byte[] _avroHead = new AvroWriter().String(Version).String("postgresql").String(settings.Prefix).Take();
    private readonly byte[] _avroDatabase = new AvroWriter().String(settings.Database).Take();

    public static long Nanoseconds(DateTime time) => (time - DateTime.UnixEpoch).Ticks * 100;

    /// <summary>Debezium appends the LSN that it has reached, so one transaction's events have different ids.</summary>
    public static ConnectJson WriteId(Transaction transaction, Lsn reached, ConnectJson json) => json
        .Raw("\"id\":\""u8).Number(transaction.Xid)
        .Raw(":"u8).Number((long)reached.Value)
        .Raw("\""u8);

    /// <summary>Writes the members <c>source</c> and <c>transaction</c>.</summary>
    /// <param name="change">The change.</param>
    /// <param name="names">Its table's names.</param>
    /// <param name="eventsToCome">How many more events the change makes after this one.</param>
    /// <param name="json">The output.</param>
    public ConnectJson Write(Change change, SourceNames names, int eventsToCome, ConnectJson json)
    {
        var transaction = change.Transaction;
        var time = Nanoseconds(transaction?.CommittedAt ?? DateTime.UtcNow);
        json.Raw(_head).Number(time / 1_000_000)
            .Raw(",\"snapshot\":\""u8).Raw(SnapshotOf(change))
            .Raw(_database);

        // The sequence is a JSON array inside a string, so its quotes are escaped.
        WriteSequence(change, quote: "\\\""u8, json)
            .Raw("\",\"ts_us\":"u8).Number(time / 1000)
            .Raw(",\"ts_ns\":"u8).Number(time)
            .Raw(names.Json)
            .Raw(",\"txId\":"u8).Number(transaction?.Xid)
            .Raw(",\"lsn\":"u8).Number(LsnOf(change))
            .Raw(",\"xmin\":null,\"origin\":"u8).String(transaction?.Origin)
            .Raw(",\"origin_lsn\":"u8).Number((long?)transaction?.OriginLsn?.Value)
            .Raw("},\"transaction\":"u8);
        return WriteTransaction(change, eventsToCome, json);
    }

    /// <summary>The same in Avro.</summary>
    public AvroWriter Write(Change change, SourceNames names, int eventsToCome, AvroWriter avro)
    {
        var transaction = change.Transaction;
        var time = Nanoseconds(transaction?.CommittedAt ?? DateTime.UtcNow);
        avro.Append(_avroHead);
        avro.Long(time / 1_000_000);
        avro.For(DebeziumSchemas.Snapshot).String(SnapshotOf(change));
        avro.Append(_avroDatabase);
        avro.For(DebeziumSchemas.OptionalText).String(WriteSequence(change, quote: "\""u8, Scratch.Text).Written);
        avro.For(DebeziumSchemas.OptionalLong).Number(time / 1000).Number(time);
        avro.Append(names.Avro);
        avro.Number(transaction?.Xid).Number(LsnOf(change)).Null();
        avro.For(DebeziumSchemas.OptionalText).String(transaction?.Origin);
        avro.For(DebeziumSchemas.OptionalLong).Number((long?)transaction?.OriginLsn?.Value);
        return avro.For(DebeziumSchemas.Transaction).Json(WriteTransaction(change, eventsToCome, Scratch.Text).Written);
    }

    private static bool IsBackfill(Change change) => change is { Operation: Operation.Read, SnapshotPlace: SnapshotPlace.None };

    private static long? LsnOf(Change change) => IsBackfill(change) ? null : (long)change.Lsn.Value;

    private static ReadOnlySpan<byte> SnapshotOf(Change change) => IsBackfill(change) ? "incremental"u8 : NameOf(change.SnapshotPlace);

    /// <summary>Writes a JSON array of two LSNs: the end of the transaction before, and the change's own.</summary>
    private static ConnectJson WriteSequence(Change change, ReadOnlySpan<byte> quote, ConnectJson json)
    {
        var transaction = change.Transaction;
        if (transaction is null && change.Table is not null)
            json.Raw("[null"u8);
        else
            json.Raw("["u8).Raw(quote).Number((long)(transaction?.PreviousEndLsn ?? change.Lsn).Value).Raw(quote);
        return json.Raw(","u8).Raw(quote).Number((long)change.Lsn.Value).Raw(quote).Raw("]"u8);
    }

    private static ConnectJson WriteTransaction(Change change, int eventsToCome, ConnectJson json)
    {
        if (change.TransactionCount is not { } count)
            return json.Null();
        json.Raw("{"u8);
        return WriteId(change.Transaction!.Value, change.Lsn, json)
            .Raw(",\"total_order\":"u8).Number(count.Total - eventsToCome)
            .Raw(",\"data_collection_order\":"u8).Number(count.OfTable - eventsToCome)
            .Raw("}"u8);
    }

    private static ReadOnlySpan<byte> NameOf(SnapshotPlace place) => place switch
    {
        SnapshotPlace.None => "false"u8,
        SnapshotPlace.First => "first"u8,
        SnapshotPlace.FirstOfTable => "first_in_data_collection"u8,
        SnapshotPlace.LastOfTable => "last_in_data_collection"u8,
        SnapshotPlace.Last => "last"u8,
        _ => "true"u8,
    };
}
