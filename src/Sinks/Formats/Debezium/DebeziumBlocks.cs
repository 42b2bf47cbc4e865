using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Writes the parts of an event that say where a change came from.</summary>
internal sealed class DebeziumBlocks(DebeziumSettings settings)
{
    /// <summary>The version of Debezium whose format this is, with a suffix which shows that cdc wrote the event.</summary>
    private const string Version = "3.7.0-cdc";

    private readonly byte[] _head = Encoding.UTF8.GetBytes(
        $"\"source\":{{\"version\":\"{Version}\",\"connector\":\"postgresql\","
        + $"\"name\":{ConnectJson.Quote(settings.Prefix)},\"ts_ms\":");

    private readonly byte[] _database = Encoding.UTF8.GetBytes($"\",\"db\":{ConnectJson.Quote(settings.Database)},\"sequence\":\"[");

    public static long Nanoseconds(DateTime time) => (time - DateTime.UnixEpoch).Ticks * 100;

    /// <summary>Debezium appends the LSN that it has reached, so one transaction's events have different ids.</summary>
    public static ConnectJson WriteId(Transaction transaction, Lsn reached, ConnectJson json) => json
        .Raw("\"id\":\""u8).Number(transaction.Xid)
        .Raw(":"u8).Number((long)reached.Value)
        .Raw("\""u8);

    /// <summary>Writes the members <c>source</c> and <c>transaction</c>.</summary>
    /// <param name="change">The change.</param>
    /// <param name="names">The members <c>schema</c> and <c>table</c>.</param>
    /// <param name="eventsToCome">How many more events the change makes after this one.</param>
    /// <param name="json">The output.</param>
    public ConnectJson Write(Change change, ReadOnlySpan<byte> names, int eventsToCome, ConnectJson json)
    {
        var transaction = change.Transaction;
        var isBackfill = change is { Operation: Operation.Read, SnapshotPlace: SnapshotPlace.None };
        var time = Nanoseconds(transaction?.CommittedAt ?? DateTime.UtcNow);
        var lsn = (long)change.Lsn.Value;
        json.Raw(_head).Number(time / 1_000_000)
            .Raw(",\"snapshot\":\""u8).Raw(isBackfill ? "incremental"u8 : NameOf(change.SnapshotPlace))
            .Raw(_database);

        // The sequence is a JSON array of two LSNs inside a string, so its quotes are escaped.
        if (transaction is null && change.Table is not null)
            json.Raw("null"u8);
        else
            json.Raw("\\\""u8).Number((long)(transaction?.PreviousEndLsn ?? change.Lsn).Value).Raw("\\\""u8);
        json.Raw(",\\\""u8).Number(lsn)
            .Raw("\\\"]\",\"ts_us\":"u8).Number(time / 1000)
            .Raw(",\"ts_ns\":"u8).Number(time)
            .Raw(names)
            .Raw(",\"txId\":"u8).Number(transaction?.Xid)
            .Raw(",\"lsn\":"u8).Number(isBackfill ? null : lsn)
            .Raw(",\"xmin\":null,\"origin\":"u8).String(transaction?.Origin)
            .Raw(",\"origin_lsn\":"u8).Number((long?)transaction?.OriginLsn?.Value)
            .Raw("},\"transaction\":"u8);
        if (change.TransactionCount is not { } count)
            return json.Raw("null"u8);
        json.Raw("{"u8);
        return WriteId(transaction!.Value, change.Lsn, json)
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
