using System.Text;
using System.Text.Json;
using CdcService.Replication.Events;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication.Catalog;

/// <summary>Turns the logical messages of the event trigger into <see cref="Operation.Ddl"/> events.</summary>
internal sealed class DdlMessage(string slot, TableCatalog catalog)
{
    /// <summary>
    /// The start of the prefix of a trigger's messages. The slot's name follows it, since every pipeline on the database
    /// receives the messages of every pipeline's trigger.
    /// </summary>
    public const string Prefix = "cdc.ddl.";

    private readonly byte[] _ownPrefix = Encoding.UTF8.GetBytes(Prefix + slot);

    /// <summary>
    /// Returns whether a message came from an event trigger, and not from an application. If the trigger is another
    /// pipeline's, the result is true and <paramref name="record"/> is null.
    /// </summary>
    public bool TryDecode(ChangeBuffer buffer, LogicalMessage message, Position position, out ChangeRecord? record)
    {
        record = null;
        var commonPrefix = _ownPrefix.AsSpan(0, Prefix.Length);
        if (!message.Prefix.StartsWith(commonPrefix))
            return false;
        if (Parse(message.Content) is not var (oid, name, command, statement))
            return false;
        if (!message.Prefix.SequenceEqual(_ownPrefix))
            return true;

        var table = new Table(oid, name.Schema, name.Name, ReplicaIdentity.Default, [], [])
        {
            KnownNames = [name, .. catalog.NamesOf(oid)],
            IsSinksOwn = true,
        };
        record = new ChangeRecord(Operation.Ddl, table, position) { After = buffer.Cells.Count };
        buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes(command)));
        buffer.Cells.Add(statement is null ? Cell.Null : buffer.Store(Encoding.UTF8.GetBytes(statement)));
        return true;
    }

    /// <summary>Returns null unless the content is JSON of the form that the trigger writes.</summary>
    private static (uint Oid, TableName Name, string Command, string? Statement)? Parse(ReadOnlySpan<byte> content)
    {
        try
        {
            var ddl = JsonElement.Parse(content);
            var schema = Text("schema");
            var table = Text("table");
            var command = Text("command");
            if (string.IsNullOrEmpty(schema) || string.IsNullOrEmpty(table) || command is null)
                return null;
            return (ddl.GetProperty("oid").GetUInt32(), new TableName(schema, table), command, Text("statement"));

            string? Text(string member) => ddl.GetProperty(member).GetString();
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException)
        {
            return null;
        }
    }
}
