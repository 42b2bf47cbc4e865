using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>A row's values after one or more changes.</summary>
internal sealed class PendingRow(Row latest, bool hasUnchanged)
{
    // The values, if the latest change left some unchanged that an earlier one had.
    private Value[]? _merged;

    /// <summary>Whether a value is known only to the target.</summary>
    public bool HasUnchanged { get; private set; } = hasUnchanged;

    /// <summary>The key that the row has in the target, if the change gives it another.</summary>
    public Row? OldKey { get; init; }

    /// <summary>Whether the target should have no row with this key, so that the row can be copied in.</summary>
    public bool IsNew { get; init; }

    public Value this[int column] => _merged is null ? latest[column] : _merged[column];

    /// <summary>Makes a text that is equal for rows whose values are. No value has a zero byte, so one ends each.</summary>
    public static string IdentityOf(Row row)
    {
        if (row is [{ Kind: ValueKind.Present } only])
            return Encoding.UTF8.GetString(only.Text);
        var identity = new StringBuilder();
        for (var i = 0; i < row.Count; i++)
            identity.Append((int)row[i].Kind).Append(Encoding.UTF8.GetString(row[i].Text)).Append('\0');
        return identity.ToString();
    }

    /// <summary>Returns the row after a further change.</summary>
    public PendingRow Then(Row next, bool nextHasUnchanged)
    {
        var row = new PendingRow(next, nextHasUnchanged) { IsNew = IsNew };
        if (nextHasUnchanged)
        {
            row._merged = [.. next.Select((value, column) => value.Kind == ValueKind.Unchanged ? this[column] : value)];
            row.HasUnchanged = Array.Exists(row._merged, value => value.Kind == ValueKind.Unchanged);
        }

        return row;
    }
}
