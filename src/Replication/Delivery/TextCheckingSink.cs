using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.Types;

namespace CdcService.Replication.Delivery;

/// <summary>Refuses each change that has <see cref="BadBytes"/> in what the sink would get. It stands behind the rules, so a column that they leave out does no harm.</summary>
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
            var problem = table is null || table == checkedTable ? null : BadBytes.WhyNamesAreUnreadable(table.Schema, table.Name, table.Columns.Select(column => column.Name));
            checkedTable = table;
            if ((problem ?? WhyUnreadable(change)) is { } refusal)
                throw new SinkException($"{refusal} To go on without this event, give the sink a deadLetters directory.") { Position = change.Position };
        }

        return inner.WriteAsync(batch, cancellationToken);
    }

    public ValueTask DisposeAsync() => inner.DisposeAsync();

    /// <summary>The update that corrects a value, or the delete of its row, has the bad one among its old values. The key is enough to apply it.</summary>
    private static bool HasBadOldValue(Change change) =>
        change is { Before: not null, Key: not null } && BadColumnOf(change.Before) is not null && BadColumnOf(change.OldKey ?? change.Key) is null;

    private static ChangeBatch WithoutBadOldValues(ChangeBatch batch)
    {
        var buffer = new ChangeBuffer();
        var changes = new PooledList<Change>(batch.Count);
        foreach (var change in batch)
        {
            changes.Add(change.CopyTo(buffer));
            var record = buffer.Records[^1];
            foreach (ref var cell in HasBadOldValue(change) ? buffer.Cells.Span.Slice(record.Before, record.CellsPerRow) : [])
                cell = cell.Kind == ValueKind.Present && BadBytes.AreIn(buffer.Text(cell)) ? Cell.Absent : cell;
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
        if ((BadColumnOf(change.After) ?? BadColumnOf(change.Before)) is not { } column)
            return null;
        var key = change.Key is { } values ? $" in the row {BadBytes.Show(string.Join(", ", values.Select(value => $"{value.Column}={value}")))}" : "";
        return $"The column \"{column}\" of {change.Table}{key} has a byte that has no UTF-8 form in the encoding {encoding}. Correct the value.";
    }
}
