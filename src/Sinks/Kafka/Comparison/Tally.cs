namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>Counts the outcome of each record under its table and its fields, and gives the verdict.</summary>
internal sealed class Tally(Window window)
{
    private readonly SortedDictionary<string, ComparedRecords> _tables = new(StringComparer.Ordinal);
    private readonly Dictionary<(string Table, string Field, string Side), FieldDifference> _fields = [];

    public ComparisonResult Of(List<Sample> ours, List<Sample> theirs, List<Pair> pairs, bool areOursCut, bool areTheirsCut)
    {
        pairs.ForEach(Count);
        foreach (var sample in ours.Except(pairs.Select(pair => pair.Ours)))
        {
            var table = TableOf(sample.Table, sample);
            table.OnlyCdc++;
            Note(table, ("record", "none", KindOf(sample)), sample.Raw.Topic, side: "cdc");
        }

        // A tombstone or a flattened record names no table, but its topic may have only one.
        var tablesByTopic = ours.Concat(theirs)
            .Where(sample => sample.Table is not null)
            .GroupBy(sample => sample.Raw.Topic, sample => sample.Table)
            .ToDictionary(tables => tables.Key, tables => tables.Distinct().ToList() is [var only] ? only : null);
        foreach (var sample in theirs.Except(pairs.Select(pair => pair.Theirs)))
            CountUnpaired(sample, TableOf(sample.Table ?? tablesByTopic.GetValueOrDefault(sample.Raw.Topic), sample));
        return Judge([.. _tables.Values], areOursCut, areTheirsCut);
    }

    private static string KindOf(Sample sample) => sample.Raw.Value is null ? "a tombstone" : "one";

    private static string PlaceOf(RawRecord record) => $"{record.Topic}, partition {record.Partition}, offset {record.Offset}";

    private static ComparisonResult Judge(List<ComparedRecords> tables, bool areOursCut, bool areTheirsCut)
    {
        var alike = tables.Sum(table => table.Alike);
        var different = tables.Sum(table => table.Different);
        var onlyDebezium = tables.Sum(table => table.OnlyDebezium);
        var onlyCdc = tables.Sum(table => table.OnlyCdc);
        var notCompared = tables.Sum(table => table.NotCompared);
        var hasFaults = different + onlyDebezium + onlyCdc > 0;
        var isAlike = alike > 0 && !hasFaults && !areTheirsCut;
        var sentences = new List<string>();
        if (hasFaults)
            sentences.Add($"Records differ: {different:N0} different, {onlyDebezium:N0} only Debezium's, {onlyCdc:N0} only cdc's.");
        else if (isAlike)
            sentences.Add($"All {alike:N0} compared records are alike. Tables without a change, snapshots and heartbeats are not covered.");
        else if (alike == 0)
            sentences.Add("Nothing was compared, since the window had no change for this sink. Compare for longer, or while rows change.");

        if (onlyCdc > 0)
            sentences.Add("If the connector is stopped or behind, that explains what only cdc has: check it, or give a longer --wait.");
        if (notCompared > 0)
            sentences.Add($"{notCompared:N0} of Debezium's records were not compared: they are not known to be of changes in the window.");
        if (areOursCut)
            sentences.Add("The window ended early, with the last transaction that fitted in memory.");
        if (areTheirsCut)
            sentences.Add("Debezium's records did not all fit in memory. Compare a shorter window, once it has caught up.");
        return new ComparisonResult(isAlike, string.Join(' ', sentences), tables);
    }

    private void Count(Pair pair)
    {
        var table = TableOf(pair.Ours.Table, pair.Ours);
        if (pair.Differences.Count == 0)
            table.Alike++;
        else
            table.Different++;
        foreach (var difference in pair.Differences)
            Note(table, difference, PlaceOf(pair.Theirs.Raw), side: "");
    }

    private void CountUnpaired(Sample theirs, ComparedRecords table)
    {
        if (!theirs.IsOfChange || !window.Covers(theirs))
        {
            table.NotCompared++;
            return;
        }

        table.OnlyDebezium++;
        Note(table, ("record", KindOf(theirs), "none"), PlaceOf(theirs.Raw), side: "debezium");
    }

    private void Note(ComparedRecords table, (string Field, string Debezium, string Cdc) found, string place, string side)
    {
        var key = (table.Table, found.Field, side);
        if (!_fields.TryGetValue(key, out var difference))
        {
            difference = new FieldDifference(found.Field, found.Debezium, found.Cdc, place);
            _fields[key] = difference;
            table.Found.Add(difference);
        }

        difference.Records++;
    }

    private ComparedRecords TableOf(string? name, Sample sample)
    {
        name ??= $"topic {sample.Raw.Topic}";
        _tables.TryAdd(name, new ComparedRecords(name));
        return _tables[name];
    }
}
