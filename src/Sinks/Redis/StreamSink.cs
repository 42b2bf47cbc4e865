using System.Text.Json.Nodes;
using CdcService.Replication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>Appends events to streams. A batch and its bookmark are written in one step, so each event is appended once.</summary>
internal sealed class StreamSink(RedisClient client, BookmarkKey bookmarkKey, RedisSinkOptions options) : IBookmarkSink
{
    // ARGV[4] is the length limit. After it each entry has three arguments: its stream's place in KEYS, its id and its event.
    // The keys' types are checked first, because the entries before a failure would stay, and be appended again.
    private static readonly string Script = BookmarkKey.ScriptOf("""
        for i = 2, #KEYS do
          local kind = redis.call('TYPE', KEYS[i]).ok
          if kind ~= 'stream' and kind ~= 'none' then
            return redis.error_reply('WRONGTYPE The key ' .. KEYS[i] .. ' holds a ' .. kind .. ', and not a stream')
          end
        end
        local call, keys, args, limit = redis.call, KEYS, ARGV, ARGV[4]
        for i = 5, #args, 3 do
          local stream = keys[tonumber(args[i])]
          if limit == '' then
            call('XADD', stream, '*', 'id', args[i + 1], 'event', args[i + 2])
          else
            call('XADD', stream, 'MAXLEN', '~', limit, '*', 'id', args[i + 1], 'event', args[i + 2])
          end
        end
        """);

    private const int FirstStream = 2;

    private readonly StreamNames _names = new(options);

    public bool CanBeRefilled => options.Refill;

    private RedisValue Limit => options.MaxLength is { } limit ? limit : RedisValue.EmptyString;

    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
        new(bookmarkKey.TakeOverAsync(history, cancellationToken));

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        var id = bookmark.Last.ToString();
        var notice = new JsonObject { ["id"] = id, ["op"] = "message", ["prefix"] = "cdc.gap", ["content"] = cause };
        RedisValue[] arguments = [Limit, FirstStream, id, notice.ToJsonString()];
        await bookmarkKey.WriteAsync(Script, [_names.Of(null)], arguments, bookmark, cancellationToken);
    }

    public Task WatchAsync(CancellationToken cancellationToken) => bookmarkKey.WatchAsync(cancellationToken);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var streams = new List<RedisKey>();
        var places = new Dictionary<Table, int>();
        var messagePlace = 0;
        var arguments = new List<RedisValue>((3 * batch.Count) + 1) { Limit };
        foreach (var change in batch)
        {
            var events = change.Encode(options.Format!);
            if (events.Length <= client.LargestValue)
                AddEntries(change, PlaceOf(change.Table), events, arguments);
            else
                await LargeValues.RefuseAsync(batch, change, events.Length, client, cancellationToken);
        }

        return Acknowledgement.When(bookmarkKey.WriteAsync(Script, streams, arguments, batch.Bookmark, cancellationToken));

        int PlaceOf(Table? table)
        {
            var place = table is null ? messagePlace : places.GetValueOrDefault(table);
            if (place != 0)
                return place;
            place = FirstStream + streams.Count;
            streams.Add(_names.Of(table));
            if (table is null)
                messagePlace = place;
            else
                places[table] = place;
            return place;
        }
    }

    public ValueTask DisposeAsync() => client.DisposeAsync();

    /// <summary>A format may make no event of a change, or several, one a line.</summary>
    private static void AddEntries(Change change, int place, ReadOnlyMemory<byte> events, List<RedisValue> arguments)
    {
        var id = change.Position.ToString();
        foreach (var line in events.Span.Split((byte)'\n'))
        {
            if (events[line].IsEmpty)
                continue;
            arguments.Add(place);
            arguments.Add(id);
            arguments.Add(events[line]);
        }
    }
}
