using System.Runtime.InteropServices;

namespace CdcService.Replication.ReadBack;

/// <summary>Folds one group of observations, and says of each key whether the sink has it right.</summary>
internal static class RowComparer
{
    /// <param name="observations">A group.</param>
    /// <param name="tables">They get the counts.</param>
    /// <param name="report">Gets each difference, with the key's values. A row without a key has none.</param>
    public static void Compare(IEnumerable<Observation> observations, IReadOnlyList<ComparedTable> tables, Action<DifferenceKind, Table, string[]> report)
    {
        var rows = new Dictionary<(int Table, string Key), RowState>();
        foreach (var observation in observations)
        {
            var table = tables[observation.Table];
            if (table.Skipped is not null || (observation.Kind is ObservationKind.Stored or ObservationKind.Deleted && observation.Position < table.TruncatedAt))
                continue;
            var former = observation is { Kind: ObservationKind.Stored, Text: { } oldKey } ? rows.GetValueOrDefault((observation.Table, oldKey)).Stored : null;
            Apply(ref CollectionsMarshal.GetValueRefOrAddDefault(rows, (observation.Table, observation.Key), out _), observation, former, isCounted: table.Table.Key.Length == 0);
        }

        foreach (var ((index, key), row) in rows)
        {
            var table = tables[index];
            if (row.IsInFlight || table.IsAllInFlight)
            {
                table.InFlight += Math.Max(1, row.InSource);
            }
            else if (row.InSource == row.InSink && (row.InSource == 0 || RowDigest.AreEqual(row.Source!, row.Stored!)))
            {
                table.Matching += row.InSource;
            }
            else
            {
                var kind = row.InSource > row.InSink ? DifferenceKind.Missing : row.InSource < row.InSink ? DifferenceKind.Extra : DifferenceKind.Stale;
                table.Add(kind, Math.Max(1, Math.Abs(row.InSource - row.InSink)), key, row.RowKey);
                report(kind, table.Table, table.Table.Key.Length > 0 ? key.Split('\0') : []);
            }
        }
    }

    private static void Apply(ref RowState row, Observation observation, ColumnDigest[]? former, bool isCounted)
    {
        switch (observation.Kind)
        {
            case ObservationKind.InSource:
                (row.InSource, row.Source, row.RowKey) = (row.InSource + 1, observation.Columns, observation.Text);
                break;
            case ObservationKind.Stored:
                (row.InSink, row.Stored) = (isCounted ? row.InSink + 1 : 1, Complete(observation.Columns, former, row.Stored));
                break;
            case ObservationKind.Deleted:
                // The columns stay known, since a tombstone comes ahead of the change of key that carries them over.
                row.InSink = isCounted ? Math.Max(0, row.InSink - 1) : 0;
                break;
            default:
                row.IsInFlight = true;
                break;
        }
    }

    /// <summary>An unchanged column has the value that it had under the old key or, when the event is a repeat, under the new one.</summary>
    private static ColumnDigest[] Complete(ColumnDigest[] columns, ColumnDigest[]? former, ColumnDigest[]? current) => Array.TrueForAll(columns, column => column.Value != 0)
        ? columns
        : Array.ConvertAll(columns, column => column.Value != 0 ? column : (former ?? []).Concat(current ?? []).FirstOrDefault(known => known.Name == column.Name && known.Value != 0, column));

    private struct RowState
    {
        public int InSource;
        public int InSink;
        public bool IsInFlight;
        public ColumnDigest[]? Source;
        public ColumnDigest[]? Stored;
        public string? RowKey;
    }
}
