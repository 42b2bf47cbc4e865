using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>A change whose rows are mapped to a type. It may be kept.</summary>
/// <typeparam name="T">Its constructor's parameters and its settable properties are matched to columns, ignoring case and underscores.</typeparam>
public sealed class RowChange<T>
    where T : class
{
    // A type that checks its arguments may refuse a key alone, which must not stop a handler that never asks for one.
    private readonly Lazy<T>? _key, _oldKey;

    internal RowChange(Change change, RowMapper<T> mapper)
    {
        (Operation, Position, Table, Transaction) = (change.Operation, change.Position, change.Table!, change.Transaction);
        (_key, _oldKey, After) = (mapper.Read(Table, change.Key), mapper.Read(Table, change.OldKey), mapper.Map(Table, change.After));
        Before = change.Record.BeforeIsKeyOnly ? null : mapper.Map(Table, change.Before);
        Unchanged = change.HasUnchanged ? [.. change.After!.Value.Where(value => value.Kind == ValueKind.Unchanged).Select(value => value.Column.Name)] : [];
    }

    /// <summary>What was done. Never <see cref="Operation.Message"/>.</summary>
    public Operation Operation { get; }

    /// <summary>The same on every replay of a streamed change.</summary>
    public Position Position { get; }

    /// <summary>The table.</summary>
    public Table Table { get; }

    /// <summary>Null for a snapshot's or backfill's row.</summary>
    public Transaction? Transaction { get; }

    /// <summary>The row with only its key's members set. Null for a truncate, and for a table without a key.</summary>
    public T? Key => _key?.Value;

    /// <summary>The same for the key before an update that changed it. Otherwise null.</summary>
    public T? OldKey => _oldKey?.Value;

    /// <summary>The whole old row. Null unless the table has REPLICA IDENTITY FULL.</summary>
    public T? Before { get; }

    /// <summary>The new row. Null for a delete or a truncate.</summary>
    public T? After { get; }

    /// <summary>Columns whose members in <see cref="After"/> are not set: large values that an update left alone, of a row that is gone by now.</summary>
    public IReadOnlyList<string> Unchanged { get; }
}
