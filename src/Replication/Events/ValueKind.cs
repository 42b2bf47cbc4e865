namespace CdcService.Replication;

/// <summary>Whether a <see cref="Value"/> is known, and if not, why.</summary>
public enum ValueKind
{
    /// <summary>The value is there.</summary>
    Present,

    /// <summary>SQL NULL.</summary>
    Null,

    /// <summary>A large (TOAST) value that the update did not touch and the server did not send. Keep the one you have.</summary>
    Unchanged,

    /// <summary>The column is not part of this row, as when only the key of a deleted row is known.</summary>
    Absent,
}
