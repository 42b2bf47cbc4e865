using System.Runtime.InteropServices;

namespace CdcService.Replication;

/// <summary>Folds one group of facts, and says of each key whether the sink has it right.</summary>
internal static class FactJudge
{
    /// <param name="facts">A group.</param>
    /// <param name="tables">They get the counts.</param>
    /// <param name="report">Gets each difference, with the key's values. A row without a key has none.</param>
    public static void Judge(IEnumerable<Fact> facts, IReadOnlyList<ComparedTable> tables, Action<DifferenceKind, Table, string[]> report)
    {
        var rows = new Dictionary<(int Table, string Key), RowState>();
        foreach (var fact in facts)
        {
            var table = tables[fact.Table];
            if (table.Skipped is not null || (fact.Kind is FactKind.Stored or FactKind.Deleted && fact.Position < table.TruncatedAt))
                continue;
            var former = fact is { Kind: FactKind.Stored, Text: { } oldKey } ? rows.GetValueOrDefault((fact.Table, oldKey)).Stored : null;
            Apply(ref CollectionsMarshal.GetValueRefOrAddDefault(rows, (fact.Table, fact.Key), out _), fact, former, isCounted: table.Table.Key.Length == 0);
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

    private static void Apply(ref RowState row, Fact fact, ColumnDigest[]? former, bool isCounted)
    {
        switch (fact.Kind)
        {
            case FactKind.InSource:
                (row.InSource, row.Source, row.RowKey) = (row.InSource + 1, fact.Columns, fact.Text);
                break;
            case FactKind.Stored:
                (row.InSink, row.Stored) = (isCounted ? row.InSink + 1 : 1, Complete(fact.Columns, former, row.Stored));
                break;
            case FactKind.Deleted:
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
