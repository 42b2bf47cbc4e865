using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Makes a change's records, and makes them again with markers for its largest values if they are too large and the options
/// allow that.
/// </summary>
/// <remarks>
/// The marker is a value of its own. Were the column sent as unchanged, a consumer that reads no headers would keep its old value
/// as if that were current. So a column whose type cannot hold the marker is never left out, and its record is refused.
/// </remarks>
internal sealed class RecordFitter(KafkaSinkOptions options, Action<Change, List<KafkaRecord>> addRecords, KafkaLog log)
{
    public const string Marker = "__cdc_value_too_large";
    public const string Header = "cdc.tooLarge";

    // Replacing a smaller value would save less than its marker and its name in the header cost.
    private const int SmallestMarked = 256;

    private readonly int _largestRecord = ProducerSettings.LargestRecord(options);

    public void Add(Change change, List<KafkaRecord> records)
    {
        var first = records.Count;
        addRecords(change, records);
        if (options.LargeRecords == LargeRecords.Mark)
            MarkIfTooLarge(change, records, first);
    }

    private void MarkIfTooLarge(Change change, List<KafkaRecord> records, int first)
    {
        var limit = Math.Min(_largestRecord, options.Memory.RefusedSizeOf(change.Position) - 1 ?? int.MaxValue);
        if (records.FindIndex(first, record => record.Size > limit) < 0 || Fit(change, records[first..], limit) is not { } fitted)
            return;
        records.RemoveRange(first, records.Count - first);
        records.AddRange(fitted);
    }

    /// <summary>PostgreSQL's text for the marker as a value of a type. Null if the type cannot hold it.</summary>
    private static string? MarkerFor(DataType type)
    {
        if (type.Element is { } element)
        {
            var escaped = MarkerFor(element)?.Replace("\\", "\\\\").Replace("\"", "\\\"");
            return escaped is null ? null : $"{{\"{escaped}\"}}";
        }

        return type.Name switch
        {
            "text" or "varchar" or "bpchar" or "citext" or "xml" => Marker,
            "json" or "jsonb" => $"\"{Marker}\"",
            "bytea" => $"\\x{Convert.ToHexStringLower(Encoding.ASCII.GetBytes(Marker))}",
            _ => null,
        };
    }

    /// <summary>The values that may be replaced, from the largest to the smallest.</summary>
    private static List<Value> CandidatesOf(Change change)
    {
        Row?[] rows = [change.Before, change.After];
        return rows
            .OfType<Row>()
            .SelectMany(row => row)
            .Where(value => value.Kind == ValueKind.Present && value.Text.Length >= SmallestMarked)
            .Where(value => !change.Table!.KeyColumns.Contains(value.Column) && MarkerFor(value.Column.DataType) is not null)
            .OrderByDescending(value => value.Text.Length)
            .ToList();
    }

    /// <summary>A format may take a record's key, topic or partition from any column, and those must stay as they are.</summary>
    private static bool GoToSamePlaces(List<KafkaRecord> whole, List<KafkaRecord> marked) =>
        whole.Count == marked.Count && whole.Zip(marked).All(pair =>
            pair.First.Topic == pair.Second.Topic
            && pair.First.Partition == pair.Second.Partition
            && pair.First.Key.AsSpan().SequenceEqual(pair.Second.Key));

    /// <summary>Returns records within the limit, or null if markers cannot achieve that.</summary>
    private List<KafkaRecord>? Fit(Change change, List<KafkaRecord> whole, int limit)
    {
        // For each marked column, the length from which its values are replaced. So a small new value stays, beside a large old one.
        var marked = new Dictionary<Column, int>();
        foreach (var candidate in CandidatesOf(change))
        {
            marked[candidate.Column] = candidate.Text.Length;
            var records = new List<KafkaRecord>();
            addRecords(change.WithValues(Replace), records);
            if (!GoToSamePlaces(whole, records))
            {
                marked.Remove(candidate.Column);
                continue;
            }

            var columns = $"[{string.Join(',', marked.Keys.Select(column => JsonText.Quote(column.Name)))}]";
            (string, byte[]?) header = (Header, Encoding.UTF8.GetBytes(columns));
            records = records.ConvertAll(record => record with { Headers = [.. record.Headers, header] });
            if (records.Exists(record => record.Size > limit))
                continue;
            log.Marked(change.ToString(), columns);
            return records;
        }

        return null;

        string? Replace(Value value) =>
            marked.TryGetValue(value.Column, out var least) && value.Text.Length >= least ? MarkerFor(value.Column.DataType) : null;
    }
}
