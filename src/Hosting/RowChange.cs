using CdcService.Hosting.Mapping;
using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>A change whose rows are mapped to a type. It may be kept.</summary>
/// <typeparam name="T">
/// The row's type. Its constructor's parameters, properties and fields are matched to columns, ignoring case and underscores.
/// </typeparam>
public sealed class RowChange<T>
    where T : class
{
    // The keys are lazy because a type that checks its arguments may refuse to be made from a key alone. That must not stop a
    // handler that never asks for a key.
    private readonly Lazy<T>? _key, _oldKey;

    internal RowChange(Change change, RowMapper<T> mapper)
    {
        Operation = change.Operation;
        Position = change.Position;
        Table = change.Table!;
        Transaction = change.Transaction;
        _key = change.Key is { } key ? new Lazy<T>(mapper.Read(change, key)) : null;
        _oldKey = change.OldKey is { } oldKey ? new Lazy<T>(mapper.Read(change, oldKey)) : null;
        After = mapper.Map(change, change.After);
        Before = change.Record.BeforeIsKeyOnly ? null : mapper.Map(change, change.Before);
        Absent = mapper.Layout.AbsentFrom(Table);
        Unchanged = change.HasUnchanged ? [.. UnchangedColumns(change.After!.Value)] : [];

        static IEnumerable<string> UnchangedColumns(Row row) => row
            .Where(value => value.Kind == ValueKind.Unchanged)
            .Select(value => value.Column.Name);
    }

    /// <summary>What was done. Never <see cref="Operation.Message"/>.</summary>
    public Operation Operation { get; }

    /// <summary>The change's position. For a streamed change it is the same on every replay.</summary>
    public Position Position { get; }

    /// <summary>The table.</summary>
    public Table Table { get; }

    /// <summary>Null for a snapshot's or backfill's row.</summary>
    public Transaction? Transaction { get; }

    /// <summary>The row with only its key's members set. Null for a truncate, and for a table without a key.</summary>
    public T? Key => _key?.Value;

    /// <summary>Like <see cref="Key"/>, for the key before an update that changed it. Null for any other change.</summary>
    public T? OldKey => _oldKey?.Value;

    /// <summary>The whole old row. Null unless the table has REPLICA IDENTITY FULL.</summary>
    public T? Before { get; }

    /// <summary>The new row. Null for a delete or a truncate.</summary>
    public T? After { get; }

    /// <summary>
    /// The columns whose members in <see cref="After"/> are not set. They hold large values that an update left alone, and that
    /// could not be fetched because the row is gone by now.
    /// </summary>
    public IReadOnlyList<string> Unchanged { get; }

    /// <summary>
    /// The members that have no column in this change, as when it was made before a migration added one. It is empty otherwise.
    /// </summary>
    public IReadOnlyList<string> Absent { get; }
}
