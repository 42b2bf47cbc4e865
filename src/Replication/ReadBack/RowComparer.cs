using System.Runtime.InteropServices;

namespace CdcService.Replication.ReadBack;

/// <summary>Replays one group of observations, and decides for each key whether the sink has its row right.</summary>
internal static class RowComparer
{
    /// <param name="observations">One group from <see cref="ObservationLog.Groups"/>.</param>
    /// <param name="tables">The compared tables, whose counts are updated.</param>
    /// <param name="report">Gets each difference, with the key's values. A row without a key has none.</param>
    public static void Compare(
        IEnumerable<Observation> observations, IReadOnlyList<ComparedTable> tables, Action<DifferenceKind, Table, string[]> report)
    {
        var rows = new Dictionary<(int Table, string Key), RowState>();
        foreach (var observation in observations)
        {
            var table = tables[observation.Table];
            var isFromSink = observation.Kind is ObservationKind.Stored or ObservationKind.Deleted;
            if (table.Skipped is not null || (isFromSink && observation.Position < table.TruncatedAt))
                continue;
            var former = observation is { Kind: ObservationKind.Stored, Text: { } oldKey }
                ? rows.GetValueOrDefault((observation.Table, oldKey)).Stored
                : null;
            ref var row = ref CollectionsMarshal.GetValueRefOrAddDefault(rows, (observation.Table, observation.Key), out _);

            // A table without a key can have several equal rows, so those are counted.
            Apply(ref row, observation, former, isCounted: table.Table.Key.Length == 0);
        }

        foreach (var ((index, key), row) in rows)
        {
            var table = tables[index];
            if (row.IsInFlight || table.IsAllInFlight)
            {
                table.InFlight += Math.Max(1, row.InSource);
            }
            else if (row.InSource == row.InSink && (row.InSource == 0 || HasSourceValues(row)))
            {
                table.Matching += row.InSource;
            }
            else
            {
                var surplus = row.InSink - row.InSource;
                var kind = surplus switch
                {
                    < 0 => DifferenceKind.Missing,
                    > 0 => DifferenceKind.Extra,
                    _ => DifferenceKind.Stale,
                };
                table.Add(kind, Math.Max(1, Math.Abs(surplus)), key, row.RowKey);
                report(kind, table.Table, table.Table.Key.Length > 0 ? key.Split('\0') : []);
            }
        }
    }

    private static bool HasSourceValues(RowState row) => RowDigest.AreEqual(row.Source!, Complete(row.Stored!, former: null, row.Older));

    private static void Apply(ref RowState row, Observation observation, ColumnDigest[]? former, bool isCounted)
    {
        if (observation.Kind is ObservationKind.Stored or ObservationKind.Deleted)
        {
            var isOlder = observation.Partition != row.Partition && observation.Id < row.Id;
            if (!isOlder)
            {
                row.Partition = observation.Partition;
                row.Id = observation.Id;
            }
            else if (!isCounted)
            {
                // A newer event was read first. This one can still supply the values which that one left unchanged.
                if (observation.Kind == ObservationKind.Stored)
                    row.Older = Complete(observation.Columns, former, row.Older);
                return;
            }
            else if (observation.Kind == ObservationKind.Stored && row.EarlyDeletes > 0)
            {
                row.EarlyDeletes--;
                return;
            }
        }

        switch (observation.Kind)
        {
            case ObservationKind.InSource:
                row.InSource++;
                row.Source = observation.Columns;
                row.RowKey = observation.Text;
                break;
            case ObservationKind.Stored:
                row.InSink = isCounted ? row.InSink + 1 : 1;
                row.Stored = Complete(observation.Columns, former, row.Stored);
                break;
            case ObservationKind.Deleted:
                // The columns are kept: when a key changes, the old key's tombstone comes before the event that needs them.
                row.EarlyDeletes += isCounted && row.InSink == 0 ? 1 : 0;
                row.InSink = isCounted ? Math.Max(0, row.InSink - 1) : 0;
                break;
            default:
                row.IsInFlight = true;
                break;
        }
    }

    /// <summary>
    /// Fills in the unchanged columns. Each has the value that it had under the old key or, when the event is a repeat,
    /// under the new one.
    /// </summary>
    private static ColumnDigest[] Complete(ColumnDigest[] columns, ColumnDigest[]? former, ColumnDigest[]? current)
    {
        if (Array.TrueForAll(columns, column => column.Value != 0))
            return columns;

        var completed = new ColumnDigest[columns.Length];
        for (var i = 0; i < columns.Length; i++)
        {
            var column = columns[i];
            if (column.Value == 0)
                column = FindKnown(former, column.Name) ?? FindKnown(current, column.Name) ?? column;
            completed[i] = column;
        }

        return completed;
    }

    private static ColumnDigest? FindKnown(ColumnDigest[]? columns, int name)
    {
        foreach (var column in columns ?? [])
        {
            if (column.Name == name && column.Value != 0)
                return column;
        }

        return null;
    }

    private struct RowState
    {
        public int InSource;
        public int InSink;
        public bool IsInFlight;
        public ColumnDigest[]? Source;
        public ColumnDigest[]? Stored;
        public ColumnDigest[]? Older;

        // Deletes of a row without a key that found none. Its insert may be in a partition that is read later.
        public int EarlyDeletes;
        public int Partition;
        public Position Id;
        public string? RowKey;
    }
}
