using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.Types;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Refuses each change that has <see cref="BadBytes"/> in what the sink would get. It runs after the sink's rules, so a
/// column that they leave out does no harm.
/// </summary>
internal sealed class TextCheckingSink(ISink inner, string encoding) : ISink
{
    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (batch.Any(HasBadOldValue))
            batch = WithoutBadOldValues(batch);
        Table? checkedTable = null;
        foreach (var change in batch)
        {
            var table = change.Table;
            string? problem = null;
            if (table is not null && table != checkedTable)
                problem = BadBytes.WhyNamesAreUnreadable(table.Schema, table.Name, table.Columns.Select(column => column.Name));
            checkedTable = table;
            problem ??= WhyUnreadable(change);
            if (problem is not null)
                throw new SinkException(problem) { Position = change.Position };
        }

        return inner.WriteAsync(batch, cancellationToken);
    }

    public ValueTask DisposeAsync() => inner.DisposeAsync();

    /// <summary>
    /// Whether a change has a bad old value outside its key. The update that corrects a bad value has one, as does the delete
    /// of its row. The key is enough to apply such a change, so the value is left out and the change is not refused.
    /// </summary>
    private static bool HasBadOldValue(Change change) =>
        change is { Before: not null, Key: not null }
        && BadColumnOf(change.Before) is not null
        && BadColumnOf(change.OldKey ?? change.Key) is null;

    private static ChangeBatch WithoutBadOldValues(ChangeBatch batch)
    {
        var buffer = new ChangeBuffer();
        var changes = new PooledList<Change>(batch.Count);
        foreach (var change in batch)
        {
            changes.Add(change.CopyTo(buffer));
            if (!HasBadOldValue(change))
                continue;
            var record = buffer.Records[^1];
            var oldCells = buffer.Cells.Span.Slice(record.Before, record.CellsPerRow);
            foreach (ref var cell in oldCells)
            {
                if (cell.Kind == ValueKind.Present && BadBytes.AreIn(buffer.Text(cell)))
                    cell = Cell.Absent;
            }
        }

        return batch.With(changes);
    }

    private static Column? BadColumnOf(Row? row)
    {
        foreach (var value in row ?? Enumerable.Empty<Value>())
        {
            if (BadBytes.AreIn(value.Text))
                return value.Column;
        }

        return null;
    }

    private string? WhyUnreadable(Change change)
    {
        if (change.MessagePrefix is { } prefix && BadBytes.AreIn(prefix))
            return $"The message prefix \"{BadBytes.Show(prefix)}\" has a byte that has no UTF-8 form in the encoding {encoding}.";
        var column = BadColumnOf(change.After) ?? BadColumnOf(change.Before);
        if (column is null)
            return null;
        var key = change.Key is { } values ? $" in the row {ShowKey(values)}" : "";
        return $"The column \"{column}\" of {change.Table}{key} has a byte that has no UTF-8 form in the encoding {encoding}."
            + " Correct the value.";

        static string ShowKey(Row values)
        {
            var pairs = values.Select(value => $"{value.Column}={value}");
            return BadBytes.Show(string.Join(", ", pairs));
        }
    }
}
