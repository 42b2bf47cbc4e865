using System.Text.Json;

namespace CdcService.Sinks.Audit.Records;

/// <summary>What an erasure record says. It has nothing of the row, not even a hash of its key.</summary>
/// <param name="Table">The row's table, as <c>schema.table</c>.</param>
/// <param name="By">Who erased it.</param>
/// <param name="Reason">Why.</param>
/// <param name="Records">The numbers of the records that were blanked, in order.</param>
/// <param name="Archives">The archives that hold some of them.</param>
internal sealed record ErasureDetails(string Table, string By, string Reason, long[] Records, string[] Archives)
{
    public static ErasureDetails Read(JsonElement json) => new(
        json.GetProperty("table").ToString(),
        json.GetProperty("by").ToString(),
        json.GetProperty("reason").ToString(),
        [.. json.GetProperty("records").EnumerateArray().Select(seq => seq.GetInt64())],
        [.. json.GetProperty("archives").EnumerateArray().Select(path => path.ToString())]);

    public void Write(Utf8JsonWriter json)
    {
        json.WriteStartObject("erasure");
        json.WriteString("table", Table);
        json.WriteString("by", By);
        json.WriteString("reason", Reason);
        json.WriteStartArray("records");
        foreach (var seq in Records)
            json.WriteNumberValue(seq);
        json.WriteEndArray();
        json.WriteStartArray("archives");
        foreach (var path in Archives)
            json.WriteStringValue(path);
        json.WriteEndArray();
        json.WriteEndObject();
    }
}

/// <summary>What a prune record says.</summary>
/// <param name="From">Where the chain stood before the first record that was removed.</param>
/// <param name="To">Where it stood after the last.</param>
/// <param name="Before">All those records were older than this.</param>
/// <param name="By">Who pruned.</param>
/// <param name="Archive">Where the records went. Null if they were deleted.</param>
internal sealed record PruneDetails(ChainLink From, ChainLink To, DateTime Before, string By, string? Archive)
{
    public static PruneDetails Read(JsonElement json) => new(
        ChainLink.Read(json.GetProperty("from")),
        ChainLink.Read(json.GetProperty("to")),
        json.GetProperty("before").GetDateTimeOffset().UtcDateTime,
        json.GetProperty("by").ToString(),
        json.GetProperty("archive").GetString());

    public void Write(Utf8JsonWriter json)
    {
        json.WriteStartObject("prune");
        From.Write(json, "from");
        To.Write(json, "to");
        json.WriteString("before", Before);
        json.WriteString("by", By);
        json.WriteString("archive", Archive);
        json.WriteEndObject();
    }
}
