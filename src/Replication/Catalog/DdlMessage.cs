using System.Text;
using System.Text.Json;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication.Catalog;

/// <summary>Turns the logical messages of the event trigger into <see cref="Operation.Ddl"/> events.</summary>
internal sealed class DdlMessage(string slot, TableCatalog catalog)
{
    /// <summary>The slot's name follows it, since every pipeline on the database gets every trigger's messages.</summary>
    public const string Prefix = "cdc.ddl.";

    private readonly byte[] _ownPrefix = Encoding.UTF8.GetBytes(Prefix + slot);

    /// <summary>False for an application's message. For one of another pipeline's trigger, the record is null.</summary>
    public bool TryDecode(ChangeBuffer buffer, LogicalMessage message, Position position, out ChangeRecord? record)
    {
        record = null;
        if (!message.Prefix.StartsWith(_ownPrefix.AsSpan(0, Prefix.Length)) || Parse(message.Content) is not var (oid, name, command, statement))
            return false;
        if (!message.Prefix.SequenceEqual(_ownPrefix))
            return true;
        var table = new Table(oid, name.Schema, name.Name, ReplicaIdentity.Default, [], []) { KnownNames = [name, .. catalog.NamesOf(oid)], IsSinksOwn = true };
        record = new ChangeRecord(Operation.Ddl, table, position) { After = buffer.Cells.Count };
        buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes(command)));
        buffer.Cells.Add(statement is null ? Cell.Null : buffer.Store(Encoding.UTF8.GetBytes(statement)));
        return true;
    }

    private static (uint Oid, TableName Name, string Command, string? Statement)? Parse(ReadOnlySpan<byte> content)
    {
        try
        {
            var ddl = JsonElement.Parse(content);
            return (Text("schema"), Text("table"), Text("command")) is ({ Length: > 0 } schema, { Length: > 0 } table, { } command)
                ? (ddl.GetProperty("oid").GetUInt32(), new TableName(schema, table), command, Text("statement"))
                : null;

            string? Text(string member) => ddl.GetProperty(member).GetString();
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException)
        {
            return null;
        }
    }
}
