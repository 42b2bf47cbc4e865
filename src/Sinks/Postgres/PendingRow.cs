using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>A row's values after one or more changes.</summary>
internal readonly struct PendingRow(Row latest, bool hasUnchanged)
{
    /// <summary>Whether a value is known only to the target.</summary>
    public bool HasUnchanged => hasUnchanged;

    /// <summary>Whether the target should have no row with this key, so that the row can be copied in.</summary>
    public bool IsNew { get; init; }

    /// <summary>The values, if the latest change left some unchanged that an earlier one had.</summary>
    private Value[]? Merged { get; init; }

    public Value this[int column] => Merged is null ? latest[column] : Merged[column];

    /// <summary>Makes a text that is equal for rows, or keys, whose values are.</summary>
    public static string IdentityOf(Row row) => row is [var only] ? IdentityOf(only) : IdentityOf(row.AsEnumerable());

    /// <summary>The identity of the row's key.</summary>
    public string IdentityOf(int[] key)
    {
        var row = this;
        return key is [var only] ? IdentityOf(row[only]) : IdentityOf(key.Select(column => row[column]));
    }

    /// <summary>Returns the row after a further change.</summary>
    public PendingRow Then(Row next, bool nextHasUnchanged)
    {
        if (!nextHasUnchanged)
            return new PendingRow(next, hasUnchanged: false) { IsNew = IsNew };
        var earlier = this;
        Value[] merged = [.. next.Select((value, column) => value.Kind == ValueKind.Unchanged ? earlier[column] : value)];
        return new PendingRow(next, Array.Exists(merged, value => value.Kind == ValueKind.Unchanged)) { IsNew = IsNew, Merged = merged };
    }

    // No text has a zero byte, so one starts both the mark of a missing text and the separator.
    private static string IdentityOf(Value value) => value.Kind == ValueKind.Present ? Encoding.UTF8.GetString(value.Text) : "\0-";

    private static string IdentityOf(IEnumerable<Value> values) => string.Join("\0,", values.Select(IdentityOf));
}
