using System.Runtime.InteropServices;
using System.Text.Json;
using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication.ReadBack;

/// <summary>The key of a stored row that is not of its table's present key, as after the key was changed. It is a JSON object, and a delete with just that key removes the row.</summary>
internal static class StrayKey
{
    private const string Marker = "key";

    /// <summary>Its parts in a comparison. They are more than any row's key has.</summary>
    public static string[] PartsOf(Table table, string json) => [Marker, .. table.Key.Select(_ => ""), json];

    /// <summary>Null for the parts of any other key.</summary>
    public static string? In(Table table, string[] parts) => parts.Length == table.Key.Length + 2 && parts[0] == Marker ? parts[^1] : null;

    /// <summary>Adds a delete that has no position yet. Its key's columns are of the type <c>json</c>, so each value is written as it was read.</summary>
    public static void AddDelete(ChangeBuffer buffer, TableName name, string json)
    {
        using var key = JsonDocument.Parse(json);
        var members = key.RootElement.EnumerateObject().ToList();
        Column[] columns = [.. members.Select((member, index) => new Column(index, member.Name, 114, new DataType("json", -1), PgType.Json))];
        var table = new Table(0, name.Schema, name.Name, ReplicaIdentity.Default, columns, columns) { IsSinksOwn = true };
        var record = new ChangeRecord(Operation.Delete, table, default) { Before = buffer.Cells.Count, BeforeIsKeyOnly = true };
        foreach (var member in members)
            buffer.Cells.Add(buffer.Store(JsonMarshal.GetRawUtf8Value(member.Value)));
        buffer.Add(record);
    }
}
