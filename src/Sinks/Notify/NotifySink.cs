using System.Text;
using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks;

/// <summary>Sends each change to a LISTEN channel, a batch in one transaction. PostgreSQL keeps none for a listener that is not connected.</summary>
internal sealed class NotifySink(NpgsqlConnection connection, NameTemplate channel, string messageChannel, ChangeFormat format) : ISink
{
    public const string DefaultChannel = "{table}_changes";

    private const int LongestPayload = 7999, LongestChannel = 63;

    public static async ValueTask<ISink> OpenAsync(string connection, string channel, string messageChannel, ChangeFormat format, CancellationToken cancellationToken)
    {
        var template = new NameTemplate(channel, name => name);
        if (channel.Length == 0 || messageChannel.Length == 0 || template.FixedText.Contains('{'))
            throw new CdcException(CdcErrorKind.Configuration, "A notify sink's channel must be a name, in which {schema} and {table} are replaced.");
        return new NotifySink(await SinkDatabase.ConnectAsync(connection, cancellationToken), template, messageChannel, format);
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var notices = batch.SelectMany(PayloadsOf, (change, payload) => (Channel: Shorten(change.Table is { } table ? channel.Expand(table) : messageChannel), Payload: payload)).ToList();
        await using var command = new NpgsqlCommand("select count(pg_notify(channel, payload)) from unnest($1, $2) notices (channel, payload)", connection);
        command.Parameters.Add(new() { Value = notices.Select(notice => notice.Channel).ToArray() });
        command.Parameters.Add(new() { Value = notices.Select(notice => notice.Payload).ToArray() });
        await command.ExecuteNonQueryAsync(cancellationToken);
        return Acknowledgement.Now;
    }

    public ValueTask DisposeAsync() => connection.DisposeAsync();

    /// <summary>LISTEN cuts a long name in the same way.</summary>
    private static string Shorten(string name)
    {
        Span<byte> bytes = stackalloc byte[LongestChannel];
        System.Text.Unicode.Utf8.FromUtf16(name, bytes, out var fits, out _);
        return name[..fits];
    }

    private string[] PayloadsOf(Change change)
    {
        var whole = change.Encode(format).Span;
        if (whole.Length <= LongestPayload)
            return Encoding.UTF8.GetString(whole).Split('\n', StringSplitOptions.RemoveEmptyEntries);
        var names = change.Table is { } table ? $"\"schema\":{JsonText.Quote(table.Schema)},\"table\":{JsonText.Quote(table.Name)}" : "\"schema\":null,\"table\":null";
        var brief = Brief(change.Key, change.OldKey);
        return [Encoding.UTF8.GetByteCount(brief) <= LongestPayload ? brief : Brief(null, null)];

        string Brief(Row? key, Row? oldKey) =>
            $"{{\"id\":\"{change.Position}\",\"op\":\"{change.Operation.ToString().ToLowerInvariant()}\",{names},\"key\":{JsonOf(key)}{(oldKey is null ? "" : $",\"before\":{JsonOf(oldKey)}")},\"keyOnly\":true}}";

        string JsonOf(Row? row) => row is { } present ? Encoding.UTF8.GetString(DocumentKey.JsonOf(present, format is JsonFormat { BigNumbersAsStrings: true })) : "null";
    }
}
