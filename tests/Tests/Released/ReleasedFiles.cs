namespace CdcService.Tests;

/// <summary>What a release wrote, in a folder named for its commit. <see cref="ReleaseRecorder"/> makes such a folder.</summary>
internal static class ReleasedFiles
{
    public const string Database = "shop", Topic = "shop", AuditKey = "the key of the released log";

    /// <summary>The source, before the release's first run.</summary>
    public const string Schema = """
        create table items (id int primary key, note text, pin text);
        alter table items replica identity full;
        insert into items select g, 'note ' || g, 'secret' from generate_series(1, 5) g
        """;

    /// <summary>What is committed between the release's first run and its last. The webhook refuses the second.</summary>
    public static readonly string[] Changes =
    [
        "update items set note = 'changed' where id = 1",
        "insert into items values (6, 'refused', 'secret')",
        "delete from items where id = 2",
    ];

    /// <summary>A table that takes many chunks, for a snapshot that is cut short.</summary>
    public const string LargeSchema = """
        create table items (id int primary key, note text) with (fillfactor = 10);
        insert into items select g, 'note ' || g from generate_series(1, 200) g
        """;

    public static string Root => Path.Combine(AppContext.BaseDirectory, "Released", "d30ff2b");

    /// <summary>One sink for each stored format.</summary>
    public static object Configuration(TestDatabase database, string kafka, string search, string index, string webhook) => new
    {
        source = new { connection = database.Url },
        sinks = new object[]
        {
            new
            {
                name = "file",
                type = "file",
                path = "changes.jsonl",
                rules = new[] { new { tables = "items", mask = new { pin = new { constant = "-" } } } },
            },
            new { name = "trail", type = "audit", directory = "audit", key = AuditKey, segmentSize = "1KB" },
            new { name = "rows", type = "audit", connection = database.Url },
            new { name = "local", type = "sqlite", path = "search.db" },
            new { name = "index", type = "opensearch", url = search, index },
            new
            {
                name = "events",
                type = "kafka",
                bootstrapServers = kafka,
                topic = Topic,
                delivery = "exactlyOnce",
                transactionalId = Topic,
            },
            new { name = "hook", type = "webhook", url = webhook, deadLetters = "dead" },
        },
    };

    public static object SnapshotConfiguration(TestDatabase database, bool stateInTable, int rowsPerSecond) => new
    {
        source = new { connection = database.Url, snapshotRowsPerSecond = rowsPerSecond },
        state = new { connection = stateInTable ? database.Url : null },
        sinks = new[] { new { name = "local", type = "sqlite", path = "search.db" } },
    };

    public static void Copy(string from, string to)
    {
        foreach (var file in Directory.GetFiles(from, "*", SearchOption.AllDirectories))
        {
            var target = Path.Combine(to, Path.GetRelativePath(from, file));
            Directory.CreateDirectory(Path.GetDirectoryName(target)!);
            File.Copy(file, target, overwrite: true);
        }
    }
}
