using System.Buffers;
using System.Text;
using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Notify;

/// <summary>Sends each change to a LISTEN channel. PostgreSQL keeps none for a listener that is not connected.</summary>
internal sealed class NotifySink(NpgsqlConnection connection, NameTemplate channel, string messageChannel, ChangeFormat format) : ISink
{
    private const int LongestPayload = 7999, LongestChannel = 63;

    /// <exception cref="CdcException">The options are wrong.</exception>
    public static void Validate(NotifySinkOptions options)
    {
        var hasOtherPlaceholder = new NameTemplate(options.Channel, name => name).FixedText.Contains('{');
        if (options.Channel.Length == 0 || options.MessageChannel.Length == 0 || hasOtherPlaceholder)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                "A notify sink's channel must be a name, in which {schema} and {table} are replaced.");
        }
    }

    /// <summary>The connection is asked for each time that the sink is opened, since its password may change.</summary>
    public static SinkRegistration Register(string name, NotifySinkOptions options, Func<string> connection)
    {
        var template = new NameTemplate(options.Channel, name => name);
        return new SinkRegistration(name, async token =>
        {
            var opened = await SinkDatabase.ConnectAsync(connection(), token);
            return new NotifySink(opened, template, options.MessageChannel, options.Format);
        })
        {
            Format = options.Format,
            Check = async token =>
            {
                var opened = await SinkDatabase.ConnectAsync(connection(), token);
                await opened.DisposeAsync();
            },
        };
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // The server delivers equal notifications of one transaction only once, and a flattened event has no id to set it
        // apart. So a notice that repeats an earlier one starts a new transaction.
        var notices = new OrderedDictionary<(string Channel, string Payload), bool>();
        foreach (var notice in batch.SelectMany(PayloadsOf, (change, payload) => (ChannelOf(change), payload)))
        {
            if (notices.ContainsKey(notice))
            {
                await SendAsync(notices.Keys, cancellationToken);
                notices.Clear();
                batch.ThrowIfDeposed();
            }

            notices.Add(notice, true);
        }

        await SendAsync(notices.Keys, cancellationToken);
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

    private string ChannelOf(Change change) => Shorten(change.Table is { } table ? channel.Expand(table) : messageChannel);

    private async Task SendAsync(IReadOnlyCollection<(string Channel, string Payload)> notices, CancellationToken cancellationToken)
    {
        await using var command = new NpgsqlCommand(
            "select pg_catalog.count(pg_catalog.pg_notify(channel, payload)) from unnest($1, $2) notices (channel, payload)",
            connection);
        command.Parameters.Add(new() { Value = notices.Select(notice => notice.Channel).ToArray() });
        command.Parameters.Add(new() { Value = notices.Select(notice => notice.Payload).ToArray() });
        await command.ExecuteNonQueryAsync(cancellationToken);
    }

    /// <summary>A change may make several events. One notice with its key stands for all of those that are too long.</summary>
    private List<string> PayloadsOf(Change change)
    {
        var payloads = new List<string>();
        var isCut = false;
        var events = change.Encode(format).Span;
        foreach (var line in events.Split((byte)'\n'))
        {
            if (events[line].Length is > 0 and <= LongestPayload)
                payloads.Add(Encoding.UTF8.GetString(events[line]));
            else if (!events[line].IsEmpty && !isCut)
                payloads.Add(KeyOnly(change, hasKeys: true));
            isCut |= events[line].Length > LongestPayload;
        }

        return payloads;
    }

    private string KeyOnly(Change change, bool hasKeys)
    {
        var json = new ArrayBufferWriter<byte>();
        JsonFormat.Behind(format).WriteKeyOnly(change, hasKeys, json);
        if (hasKeys && json.WrittenCount > LongestPayload)
            return KeyOnly(change, hasKeys: false);
        return Encoding.UTF8.GetString(json.WrittenSpan);
    }
}
