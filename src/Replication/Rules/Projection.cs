using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication.Rules;

/// <summary>A sink's rules, worked out for one shape of one table.</summary>
internal sealed class Projection
{
    private const uint TextOid = 25;

    private static readonly DataType Text = new("text", -1);

    private readonly (Column Source, Mask? Mask)[] _kept;
    private readonly Condition[] _where;
    private readonly string[]? _watched;

    public Projection(Table source, List<TableRule> rules)
    {
        var names = new ColumnNames(source);
        var keptColumns = source.AllColumns.Where(column => rules.TrueForAll(rule => Keeps(rule, column)));
        _kept = [.. keptColumns.Select(column => (column, MaskOf(column)))];

        var conditions = rules.SelectMany(rule => rule.Where).ToList();
        var fitted = conditions.ConvertAll(Fit);
        _where = [.. fitted.OfType<Condition>()];
        _watched = WatchedColumns(rules, names);
        SkippedOperations = [.. rules.SelectMany(rule => rule.SkippedOperations)];

        var columns = _kept
            .Select((kept, index) => SinkColumn(index, NameOf(kept.Source), kept.Source, isMasked: kept.Mask is not null))
            .ToArray();
        var key = Array.FindAll(columns, column => source.Key.Contains(_kept[column.Index].Source));
        var dropsKeyColumn = key.Length < source.Key.Length;
        MergesRows = dropsKeyColumn || key.Any(column => _kept[column.Index].Mask is { KeepsValuesApart: false });
        Table = new Table(source.Oid, source.Schema, source.Name, source.ReplicaIdentity, columns, key)
        {
            HidesKey = MergesRows || key.Any(column => _kept[column.Index].Mask is not null),
            MergesRows = MergesRows,
            IsSinksOwn = true,
            IsDocument = source.IsDocument,
        };

        Problem = FindMissingColumn() ?? FindUnfitCondition() ?? FindDuplicateName();

        bool Keeps(TableRule rule, Column column)
        {
            var isListed = rule.Columns is null || rule.Columns.Any(name => names.Find(name) == column);
            return isListed && !ColumnNames.Of(column).Intersect(rule.ExcludedColumns).Any();
        }

        Mask? MaskOf(Column column) => rules
            .SelectMany(rule => ColumnNames.Of(column).Select(rule.Masks.GetValueOrDefault))
            .LastOrDefault(mask => mask is not null);

        string NameOf(Column column)
        {
            var lastRename = rules
                .SelectMany(rule => rule.Renames)
                .LastOrDefault(rename => names.Find(rename.Key) == column);
            return lastRename.Value ?? column.Name;
        }

        Condition? Fit(Condition condition) => names.Find(condition.Column) is { } column ? condition.For(column) : null;

        // A rule may name a column that was added after this shape, unless a condition needs the column's value.
        bool IsMissing(string name) =>
            names.Find(name) is null
            && (!names.CameLater(name) || conditions.Exists(condition => condition.Column == name));

        string? FindMissingColumn()
        {
            var missing = rules
                .SelectMany(rule => rule.NamedColumns)
                .FirstOrDefault(IsMissing);
            if (missing is null)
                return null;
            return $"A rule names the column \"{missing}\", which {source} does not have. "
                + $"It has: {string.Join(", ", source.Columns)}. Correct the rule.";
        }

        string? FindUnfitCondition()
        {
            var unfit = fitted.IndexOf(null);
            if (unfit < 0)
                return null;
            return $"A rule compares the column \"{conditions[unfit].Column}\" of {source} with a value of another type, "
                + "or one that it cannot have. Correct the rule.";
        }

        string? FindDuplicateName()
        {
            var duplicate = columns
                .CountBy(column => column.Name)
                .FirstOrDefault(count => count.Value > 1)
                .Key;
            if (duplicate is null)
                return null;
            return $"The rules give two columns of {source} the name \"{duplicate}\". Rename or exclude one.";
        }
    }

    /// <summary>The table as the sink sees it.</summary>
    public Table Table { get; }

    /// <summary>Why the rules do not fit the table, or null if they do. If they do not, none of its rows may reach the sink.</summary>
    public string? Problem { get; }

    /// <summary>Whether different rows may get the same key, because a key column is dropped, or masked other than by a hash.</summary>
    public bool MergesRows { get; }

    public HashSet<Operation> SkippedOperations { get; }

    public bool SkipsUpdates => _watched is not null;

    /// <summary>
    /// Whether unchanged values must be fetched. A condition may test one, and a row that starts to meet the conditions is
    /// new to the sink, which then needs all of its values.
    /// </summary>
    public bool NeedsWholeRows => _where.Length > 0 && Problem is null;

    /// <summary>
    /// The operation that the sink gets the change as, or null if it does not get the change. A change that cannot be decided
    /// yet is let through, and <see cref="Apply"/> decides later.
    /// </summary>
    public Operation? Select(Change change)
    {
        if (Problem is not null)
            return change.Operation;
        var operation = OperationOf(change, ifUnknown: true);
        return operation == Operation.Update && IsUntouched(change) ? null : operation;
    }

    /// <summary>Whether a row meets all the conditions. Null when that depends on a value that the row lacks.</summary>
    public bool? Test(Row row) => _where.Aggregate((bool?)true, (all, condition) => all & condition.Test(row));

    public bool Tests(Column column) => Array.Exists(_where, condition => condition.Column == column.Name);

    /// <summary>Adds the change to a buffer in the shape that the sink gets, and returns that copy.</summary>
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
        {
            // A change that became a delete may have no old row. The key of its new row then says what to delete.
            var before = change.WholeRow(source.Before);
            if (before is null && operation == Operation.Delete)
                before = change.After!.Value.Only(change.Table!.Key);
            record.Before = Store(before, buffer);
        }

        if (operation != Operation.Delete)
            record.After = Store(change.After, buffer);
        record.HasUnchanged = source.HasUnchanged
            && record.After != ChangeRecord.NoRow
            && buffer.Cells.Span[record.After..].Contains(Cell.Unchanged);
        buffer.Add(record);
        return change.AsLastOf(buffer);
    }

    /// <summary>The columns that <see cref="TableRule.OnlyIfChanged"/> lists, by their names in this shape. Null if it is unused.</summary>
    private static string[]? WatchedColumns(List<TableRule> rules, ColumnNames names)
    {
        if (!rules.Exists(rule => rule.OnlyIfChanged is not null))
            return null;

        var watched = rules
            .SelectMany(rule => rule.OnlyIfChanged ?? [])
            .Select(name => names.Find(name)?.Name)
            .OfType<string>();
        return [.. watched];
    }

    /// <summary>Describes a column as the sink sees it. A masked column becomes text, and loses its default.</summary>
    private static Column SinkColumn(int index, string name, Column source, bool isMasked)
    {
        if (!isMasked)
            return new Column(index, name, source.TypeOid, source.DataType, source.Type, source.Metadata);

        var metadata = source.Metadata is null ? null : source.Metadata with { Default = null };
        return new Column(index, name, TextOid, Text, PgType.Text, metadata) { IsMasked = true };
    }

    /// <summary>
    /// The operation that keeps the sink holding just the rows that meet the conditions, or null if it needs none.
    /// </summary>
    private Operation? OperationOf(Change change, bool ifUnknown)
    {
        if (_where.Length == 0 || change.Operation == Operation.Truncate)
            return change.Operation;

        var passes = change.After is { } after && (Test(after) ?? ifUnknown);
        var wasOutside = (change.Before ?? change.Key) is { } before && Test(before) == false;
        if (change.Operation is Operation.Insert or Operation.Read)
        {
            if (passes)
                return change.Operation;

            // A sink that is being repaired may still hold the row.
            return change.Record.IsRepair ? Operation.Delete : null;
        }

        if (passes)
            return wasOutside ? Operation.Insert : Operation.Update;

        // The sink may hold the row, unless a streamed change shows that it did not meet the conditions before either.
        return wasOutside && change.Transaction is not null ? null : Operation.Delete;
    }

    /// <summary>Whether an update is known to have changed none of the watched columns. Only a whole old row can show that.</summary>
    private bool IsUntouched(Change change) =>
        _watched is not null
        && change is { Record: { BeforeIsKeyOnly: false, KeyChanged: false }, Before: { } before, After: { } after }
        && _watched.All(name => before[name].Kind == after[name].Kind && before[name].Text.SequenceEqual(after[name].Text));

    private int Store(Row? row, ChangeBuffer buffer)
    {
        if (row is not { } values)
            return ChangeRecord.NoRow;
        foreach (var (column, mask) in _kept)
        {
            var value = values[column.Name];
            if (value.Kind != ValueKind.Present)
            {
                buffer.Cells.Add(Cell.Without(value.Kind));
                continue;
            }

            var text = mask is null ? value.Text : Encoding.UTF8.GetBytes(mask.Apply(value.Text));
            buffer.Cells.Add(buffer.Store(text));
        }

        return buffer.Cells.Count - _kept.Length;
    }
}
