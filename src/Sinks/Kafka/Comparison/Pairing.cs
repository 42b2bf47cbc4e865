namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>
/// Finds Debezium's record for each of cdc's. Debezium's list may begin earlier and end later. Records are paired within a topic
/// and a key, and also within a transaction if they name theirs. A flattened record does not, so then the content decides.
/// </summary>
internal sealed class Pairing(SampleDiffer differ)
{
    // How many of Debezium's records are tried as the partner of one that has no equal.
    private const int MostCandidates = 100;

    private readonly List<Pair> _pairs = [];
    private readonly HashSet<Sample> _paired = [];

    public List<Pair> Of(List<Sample> ours, List<Sample> theirs)
    {
        // A topic's partitions are read in turns, and one task has written them all, so the times restore its order.
        var changes = theirs.FindAll(sample => sample.IsOfChange);
        var byTime = changes.OrderBy(sample => sample.Raw.Timestamp).ToList();
        var theirKeys = changes.ToLookup(sample => (sample.Raw.Topic, sample.KeyPrint));
        foreach (var row in ours.GroupBy(sample => (sample.Raw.Topic, sample.KeyPrint)))
            PairRow([.. row], [.. theirKeys[row.Key]], isOrdered: row.Key.KeyPrint is not (null or "BEGIN" or "END"));

        // What is left may have another key on each side. It is recognized by its transaction, or else by its value.
        PairRest(ours, byTime, sample => sample.Xid is null ? null : $"{sample.Xid}");
        PairRest(ours, byTime, sample => sample.ValuePrint);
        return _pairs;
    }

    private void PairRow(List<Sample> ours, List<Sample> theirs, bool isOrdered)
    {
        var firstPair = _pairs.Count;
        var namesTransactions = ours.Concat(theirs).All(sample => sample.Xid is not null || sample.Raw.Value is null);
        var theirGroups = theirs.ToLookup(sample => namesTransactions ? sample.Xid : null);
        foreach (var group in ours.GroupBy(sample => namesTransactions ? sample.Xid : null))
        {
            if (isOrdered)
                PairInOrder([.. group], [.. theirGroups[group.Key]]);
            else
                PairInAnyOrder([.. group], [.. theirGroups[group.Key]]);
        }

        // Transactions that are paired one by one could have swapped places unnoticed.
        if (isOrdered && namesTransactions)
            CheckOrder(_pairs[firstPair..]);
    }

    private static void CheckOrder(List<Pair> ofRow)
    {
        foreach (var (earlier, later) in ofRow.Zip(ofRow.Skip(1)))
        {
            var first = earlier.Theirs.Raw;
            var second = later.Theirs.Raw;
            if (second.Partition == first.Partition && second.Offset < first.Offset)
                later.Differences.Add(("order", "this ahead of an earlier change of its key", "it after that"));
        }
    }

    /// <summary>Equal records are the anchors, and those between two anchors are paired by their places.</summary>
    private void PairInOrder(List<Sample> ours, List<Sample> theirs)
    {
        var places = PlacesOf(theirs);
        var ourStart = 0;
        var theirStart = 0;
        for (var i = 0; i < ours.Count; i++)
        {
            if (!places.TryGetValue(ours[i].ValuePrint ?? "", out var equals))
                continue;
            while (equals.TryPeek(out var passed) && passed < theirStart)
                equals.Dequeue();
            if (!equals.TryDequeue(out var place))
                continue;
            PairByPlace(ours[ourStart..i], theirs[theirStart..place]);
            Add(differ.Compare(ours[i], theirs[place]));
            ourStart = i + 1;
            theirStart = place + 1;
        }

        PairByPlace(ours[ourStart..], theirs[theirStart..]);
    }

    /// <summary>Records without a key are spread over the partitions, and have no order.</summary>
    private void PairInAnyOrder(List<Sample> ours, List<Sample> theirs)
    {
        var places = PlacesOf(theirs);
        foreach (var sample in ours)
        {
            if (places.TryGetValue(sample.ValuePrint ?? "", out var equals) && equals.TryDequeue(out var place))
                Add(differ.Compare(sample, theirs[place]));
        }

        PairByPlace(Unpaired(ours), [.. Unpaired(theirs).OrderBy(sample => sample.Raw.Timestamp)]);
    }

    private static Dictionary<string, Queue<int>> PlacesOf(List<Sample> samples) => samples
        .Index()
        .GroupBy(each => each.Item.ValuePrint ?? "", each => each.Index)
        .ToDictionary(equals => equals.Key, equals => new Queue<int>(equals));

    /// <summary>The longer list is shifted to where its record is most like the first of the shorter one.</summary>
    private void PairByPlace(List<Sample> ours, List<Sample> theirs)
    {
        if (ours.Count == 0 || theirs.Count == 0)
            return;
        var shifts = Enumerable.Range(0, Math.Min(Math.Abs(theirs.Count - ours.Count) + 1, MostCandidates));
        var shift = ours.Count == theirs.Count ? 0 : shifts.MinBy(candidate => At(0, candidate).Differences.Count);
        for (var i = 0; i < Math.Min(ours.Count, theirs.Count); i++)
            Add(At(i, shift));

        Pair At(int index, int by) =>
            ours.Count > theirs.Count ? differ.Compare(ours[index + by], theirs[index]) : differ.Compare(ours[index], theirs[index + by]);
    }

    private void PairRest(List<Sample> ours, List<Sample> theirs, Func<Sample, string?> identify)
    {
        var theirGroups = Unpaired(theirs).ToLookup(sample => (sample.Raw.Topic, Identity: identify(sample)));
        foreach (var group in Unpaired(ours).GroupBy(sample => (sample.Raw.Topic, Identity: identify(sample))))
        {
            if (group.Key.Identity is not null)
                PairInAnyOrder([.. group], [.. theirGroups[group.Key]]);
        }
    }

    private List<Sample> Unpaired(List<Sample> samples) => samples.FindAll(sample => !_paired.Contains(sample));

    private void Add(Pair pair)
    {
        _pairs.Add(pair);
        _paired.Add(pair.Ours);
        _paired.Add(pair.Theirs);
    }
}
