using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication.Rules;

/// <summary>A sink's rules, worked out for one shape of one table.</summary>
internal sealed class Projection
{
    private static readonly DataType Text = new("text", -1);

    private readonly (Column Source, Mask? Mask)[] _kept;
    private readonly Condition[] _where;
    private readonly string[]? _watched;

    public Projection(Table source, List<TableRule> rules)
    {
        var names = new ColumnNames(source);
        _kept = [.. source.AllColumns.Where(column => rules.TrueForAll(rule => Keeps(rule, column))).Select(column => (column, MaskOf(column)))];
        var conditions = rules.SelectMany(rule => rule.Where).ToList();
        var fitted = conditions.ConvertAll(condition => names.Find(condition.Column) is { } column ? condition.For(column) : null);
        _where = [.. fitted.OfType<Condition>()];
        _watched = rules.Exists(rule => rule.OnlyIfChanged is not null) ? [.. rules.SelectMany(rule => rule.OnlyIfChanged ?? []).Select(name => names.Find(name)?.Name).OfType<string>()] : null;
        SkippedOperations = [.. rules.SelectMany(rule => rule.SkippedOperations)];

        var columns = _kept.Select((kept, index) => kept.Mask is null
            ? new Column(index, NameOf(kept.Source), kept.Source.TypeOid, kept.Source.DataType, kept.Source.Type, kept.Source.Metadata)
            : new Column(index, NameOf(kept.Source), 25, Text, PgType.Text, kept.Source.Metadata is { } metadata ? metadata with { Default = null } : null)).ToArray();
        var key = Array.FindAll(columns, column => source.Key.Contains(_kept[column.Index].Source));
        MergesRows = key.Length < source.Key.Length || key.Any(column => _kept[column.Index].Mask is { KeepsValuesApart: false });
        Table = new Table(source.Oid, source.Schema, source.Name, source.ReplicaIdentity, columns, key)
        {
            HidesKey = MergesRows || key.Any(column => _kept[column.Index].Mask is not null),
            IsSinksOwn = true,
        };

        Problem = rules.SelectMany(rule => rule.NamedColumns).FirstOrDefault(name => names.Find(name) is null && (!names.CameLater(name) || conditions.Exists(condition => condition.Column == name))) is { } missing
            ? $"A rule names the column \"{missing}\", which {source} does not have. It has: {string.Join(", ", source.Columns)}. Correct the rule."
            : fitted.IndexOf(null) is >= 0 and var unfit ? $"A rule compares the column \"{conditions[unfit].Column}\" of {source} with a value of another type, or one that it cannot have. Correct the rule."
            : columns.CountBy(column => column.Name).FirstOrDefault(name => name.Value > 1).Key is { } twice ? $"The rules give two columns of {source} the name \"{twice}\". Rename or exclude one."
            : null;

        bool Keeps(TableRule rule, Column column) => rule.Columns?.Any(name => names.Find(name) == column) != false && !ColumnNames.Of(column).Intersect(rule.ExcludedColumns).Any();

        Mask? MaskOf(Column column) => rules.SelectMany(rule => ColumnNames.Of(column).Select(rule.Masks.GetValueOrDefault)).LastOrDefault(mask => mask is not null);

        string NameOf(Column column) => rules.SelectMany(rule => rule.Renames).LastOrDefault(rename => names.Find(rename.Key) == column).Value ?? column.Name;
    }

    /// <summary>The table as the sink sees it.</summary>
    public Table Table { get; }

    /// <summary>Why the rules do not fit the table. Then none of its rows may pass.</summary>
    public string? Problem { get; }

    /// <summary>Different rows may have the same key.</summary>
    public bool MergesRows { get; }

    public HashSet<Operation> SkippedOperations { get; }

    public bool SkipsUpdates => _watched is not null;

    /// <summary>A condition may need an unchanged value, and a row that comes to meet it is new to the sink.</summary>
    public bool NeedsWholeRows => _where.Length > 0 && Problem is null;

    /// <summary>What the sink gets the change as. A change that cannot be decided yet passes, for <see cref="Apply"/> to decide.</summary>
    public Operation? Select(Change change)
    {
        if (Problem is not null)
            return change.Operation;
        var operation = OperationOf(change, ifUnknown: true);
        return operation == Operation.Update && IsUntouched(change) ? null : operation;
    }

    /// <summary>Whether a row meets the conditions. Null when that depends on a value that it lacks.</summary>
    public bool? Test(Row row) => _where.Aggregate((bool?)true, (all, condition) => all & condition.Test(row));

    public bool Tests(Column column) => Array.Exists(_where, condition => condition.Column == column.Name);

    public Change Apply(Change change, ChangeBuffer buffer, bool passesIfUnknown)
    {
        if (Problem is not null)
            throw new SinkException(Problem);
        var source = change.Record;
        var operation = OperationOf(change, passesIfUnknown || source.PassesByFetch) ?? Operation.Delete;
        var record = new ChangeRecord(operation, Table, source.Position)
        {
            Transaction = source.Transaction,
            Lsn = source.Lsn,
            Context = source.Context,
            SnapshotPlace = source.SnapshotPlace,
            BeforeIsKeyOnly = source.BeforeIsKeyOnly || source.Before == ChangeRecord.NoRow,
            KeyChanged = source.KeyChanged && operation == Operation.Update,
        };
        if (operation is Operation.Update or Operation.Delete)
            record.Before = Store(change.WholeRow(source.Before) ?? (operation == Operation.Delete ? change.After!.Value.Only(change.Table!.Key) : null), buffer);
        if (operation != Operation.Delete)
            record.After = Store(change.After, buffer);
        record.HasUnchanged = source.HasUnchanged && record.After != ChangeRecord.NoRow && buffer.Cells.Span[record.After..].Contains(Cell.Unchanged);
        buffer.Add(record);
        return change.AsLastOf(buffer);
    }

    private Operation? OperationOf(Change change, bool ifUnknown)
    {
        if (_where.Length == 0 || change.Operation == Operation.Truncate)
            return change.Operation;
        var passes = change.After is { } after && (Test(after) ?? ifUnknown);
        var wasOutside = (change.Before ?? change.Key) is { } before && Test(before) == false;
        return change.Operation switch
        {
            Operation.Insert or Operation.Read => passes ? change.Operation : change.Record.IsRepair ? Operation.Delete : null,
            _ when passes => wasOutside ? Operation.Insert : Operation.Update,
            _ => wasOutside && change.Transaction is not null ? null : Operation.Delete,
        };
    }

    /// <summary>Only a whole old row can show it.</summary>
    private bool IsUntouched(Change change) =>
        _watched is not null && change is { Record: { BeforeIsKeyOnly: false, KeyChanged: false }, Before: { } before, After: { } after }
        && _watched.All(name => before[name].Kind == after[name].Kind && before[name].Text.SequenceEqual(after[name].Text));

    private int Store(Row? row, ChangeBuffer buffer)
    {
        if (row is not { } values)
            return ChangeRecord.NoRow;
        foreach (var (column, mask) in _kept)
        {
            var value = values[column.Name];
            buffer.Cells.Add(value.Kind != ValueKind.Present ? Cell.Without(value.Kind) : buffer.Store(mask is null ? value.Text : Encoding.UTF8.GetBytes(mask.Apply(value.Text))));
        }

        return buffer.Cells.Count - _kept.Length;
    }
}
