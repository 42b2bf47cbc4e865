namespace CdcService.Replication.Events;

/// <summary>
/// Where one value's text lies in a <see cref="ChangeBuffer"/>. A negative length means that there is no text, and is
/// the negated <see cref="ValueKind"/> that says why.
/// </summary>
internal readonly record struct Cell(int Offset, int Length)
{
    public static Cell Null => Without(ValueKind.Null);

    public static Cell Unchanged => Without(ValueKind.Unchanged);

    public static Cell Absent => Without(ValueKind.Absent);

    public ValueKind Kind => Length >= 0 ? ValueKind.Present : (ValueKind)(-Length);

    public static Cell Without(ValueKind kind) => new(0, -(int)kind);
}
