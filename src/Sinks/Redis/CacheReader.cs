using System.Text.Json.Nodes;
using CdcService.Replication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>Reads a cache back, so that it can be compared with the source.</summary>
internal sealed class CacheReader(Func<RedisSinkOptions> current, bool bigNumbersAsStrings) : ISinkReader
{
    // A request's answer is held whole, so the number of rows in it follows their size.
    private const int MostRows = 1000, BytesAtOnce = 4 * 1024 * 1024;

    public bool BigNumbersAsStrings => bigNumbersAsStrings;

    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var options = current();
        var names = new CacheKeys(options.Prefix);
        var taken = tables.ToDictionary(names.StartOf);
        var former = contents.FormerTables.DistinctBy(names.StartOf).ToDictionary(names.StartOf);
        var pattern = names.PatternOf([.. taken.Keys.Union(former.Keys)]);
        var rowsAtOnce = 1;
        await using var client = await RedisClient.ConnectAsync(options, cancellationToken);
        await foreach (var page in client.ScanAsync(pattern, cancellationToken))
        {
            var wanted = new List<RedisKey>();
            foreach (var key in page.Select(key => (string)key!))
            {
                if (taken.ContainsKey(names.StartIn(key)))
                    wanted.Add(key);
                else if (former.TryGetValue(names.StartIn(key), out var table))
                    contents.AddLeftover(table.Schema, table.Name, key);
            }

            for (var done = 0; done < wanted.Count;)
            {
                var keys = wanted.Skip(done).Take(rowsAtOnce).ToArray();
                var rows = await client.AnswerAsync(client.Database.StringGetAsync(keys), cancellationToken);
                foreach (var (key, row) in keys.Zip(rows).Where(found => !found.Second.IsNull))
                    Add(contents, taken[names.StartIn(key!)], names.ValuesIn(key!), row);
                done += keys.Length;
                var fitting = BytesAtOnce / Math.Max(1, rows.Max(row => row.Length()));
                rowsAtOnce = (int)Math.Clamp(fitting, 1, Math.Min(MostRows, rowsAtOnce * 2));
            }
        }
    }

    private static void Add(SinkContents contents, Table table, string[] values, ReadOnlyMemory<byte> row)
    {
        if (values.Length != table.KeyColumns.Count)
        {
            // The table had another key once. Only the values of a delete's key make up the key in Redis, and not their names.
            var key = new JsonObject(values.Select((value, index) => KeyValuePair.Create($"{index}", (JsonNode?)value)));
            contents.AddStrayRow(table, key.ToJsonString());
            return;
        }

        using var document = CachedRow.Parse(row);
        contents.AddRow(table, values, document is null ? "{}"u8.ToArray() : row);
    }
}
