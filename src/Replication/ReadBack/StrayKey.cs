using System.Runtime.InteropServices;
using System.Text.Json;
using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication.ReadBack;

/// <summary>
/// The key of a stored row whose key columns are not its table's present ones, as happens after the table's key was
/// changed. It is a JSON object, and a delete with just that key removes the row.
/// </summary>
internal static class StrayKey
{
    private const string Marker = "key";
    private const uint JsonTypeOid = 114;

    /// <summary>
    /// Returns the parts that stand for a stray key in a comparison. There are more of them than the table has key
    /// columns, so they cannot be mistaken for an ordinary key.
    /// </summary>
    public static string[] PartsOf(Table table, string json) => [Marker, .. table.Key.Select(_ => ""), json];

    /// <summary>Returns the JSON of the stray key that the parts stand for, or null if they are an ordinary key.</summary>
    public static string? In(Table table, string[] parts) => parts.Length == table.Key.Length + 2 && parts[0] == Marker ? parts[^1] : null;

    /// <summary>
    /// Adds a delete that has no position yet. Its key's columns are of the type <c>json</c>, so each value is written as it was read.
    /// </summary>
    public static void AddDelete(ChangeBuffer buffer, TableName name, string json)
    {
        using var key = JsonDocument.Parse(json);
        var members = key.RootElement.EnumerateObject().ToList();
        var columns = members
            .Select((member, index) => new Column(index, member.Name, JsonTypeOid, new DataType("json", -1), PgType.Json))
            .ToArray();
        var table = new Table(0, name.Schema, name.Name, ReplicaIdentity.Default, columns, columns) { IsSinksOwn = true };
        var record = new ChangeRecord(Operation.Delete, table, default) { Before = buffer.Cells.Count, BeforeIsKeyOnly = true };
        foreach (var member in members)
            buffer.Cells.Add(buffer.Store(JsonMarshal.GetRawUtf8Value(member.Value)));
        buffer.Add(record);
    }
}
