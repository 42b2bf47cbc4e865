using System.Diagnostics;
using CdcService.Support;
using Microsoft.Data.Sqlite;
using SQLitePCL;

namespace CdcService.Benchmarks;

/// <summary>
/// Fills an empty SQLite index with the orders, through cdc and by inserting the finished rows. The schema and those rows are taken
/// from an index that cdc makes first.
/// </summary>
internal static class SqliteWorkload
{
    private const string FileName = "search.db";

    // The baseline gets FTS5's settings too.
    private const string SchemaQuery = """
        select sql from sqlite_schema where name in ('documents', 'words')
        union all
        select format('insert into words (words, rank) values (%Q, %d)', k, v) from words_config where k <> 'version'
        """;

    private static readonly Output Index = new(
        _ => Task.FromResult<object>(new { type = "sqlite", path = FileName }),
        to => Count(to.Directory[FileName]));

    public static async Task RunAsync(PostgresServer server, long rows, int runs)
    {
        var backlog = await Backlog.OfOrdersAsync(server, rows);
        using var first = new CdcProgram();
        await backlog.On("the first index", source => Published.DeliverAsync(first, source, backlog.Rows, Index)).RunAsync();
        var schema = SqliteIndex.Run(first.Directory[FileName], SchemaQuery);
        var documents = ReadDocuments(first.Directory[FileName]);

        await Comparison.RunAsync(
            $"{backlog.Rows:N0} orders into SQLite",
            runs,
            new Contender("SQLite, inserting the finished rows", backlog.Rows, () => Task.FromResult(Load(schema, documents))),
            backlog.Cdc("cdc, a backlog of inserts", Index));
        await backlog.Database.DropSlotAsync(backlog.Base);
    }

    private static List<Document> ReadDocuments(string path)
    {
        using var connection = Open(path);
        using var command = new SqliteCommand(
            "select id, cast(key as blob), cast(row as blob), cast(body as blob) from documents join words on words.rowid = id order by id",
            connection);
        using var rows = command.ExecuteReader();
        var documents = new List<Document>();
        while (rows.Read())
            documents.Add(new Document(rows.GetInt64(0), (byte[])rows[1], (byte[])rows[2], (byte[])rows[3]));
        return documents;
    }

    /// <summary>One transaction takes all rows. The time includes its commit and the checkpoint, but not this process's start.</summary>
    private static Measurement Load(List<string> schema, List<Document> documents)
    {
        using var directory = new TempDirectory();
        var cpuBefore = Environment.CpuUsage.TotalTime;
        var clock = Stopwatch.StartNew();
        using (var connection = Open(directory[FileName]))
        {
            Execute(connection, $"pragma journal_mode = wal; pragma synchronous = full; {string.Join(';', schema)}; begin immediate");
            Insert(connection.Handle!, documents);
            Execute(connection, "commit; pragma wal_checkpoint(truncate)");
        }

        var cpu = Environment.CpuUsage.TotalTime - cpuBefore;
        var result = new Measurement(clock.Elapsed.TotalSeconds, cpu.TotalSeconds, PeakMegabytes: 0);
        var count = Count(directory[FileName]);
        return count == documents.Count ? result : throw new InvalidOperationException($"The index has {count} documents.");
    }

    /// <summary>It uses SQLite's own API, so that the cost of a <see cref="SqliteCommand"/> does not slow the baseline.</summary>
    private static void Insert(sqlite3 database, List<Document> documents)
    {
        using var row = Prepare("insert into documents values (?1, 'public', 'orders', ?2, ?3)");
        using var words = Prepare("insert into words (rowid, body) values (?1, ?2)");
        foreach (var document in documents)
        {
            Run(row, document.Id, document.Key, document.Row);
            Run(words, document.Id, document.Words);
        }

        sqlite3_stmt Prepare(string sql)
        {
            Check(raw.sqlite3_prepare_v2(database, sql, out var statement));
            return statement;
        }

        void Run(sqlite3_stmt statement, long id, params ReadOnlySpan<byte[]> texts)
        {
            Check(raw.sqlite3_bind_int64(statement, 1, id));
            for (var i = 0; i < texts.Length; i++)
                Check(raw.sqlite3_bind_text(statement, i + 2, new ReadOnlySpan<byte>(texts[i])));
            Check(raw.sqlite3_step(statement));
            Check(raw.sqlite3_reset(statement));
        }

        void Check(int result) => SqliteException.ThrowExceptionForRC(result, database);
    }

    private static long Count(string path) =>
        long.Parse(SqliteIndex.Run(path, "select count(*) from documents join words on words.rowid = id")[0]);

    private static SqliteConnection Open(string path)
    {
        var connection = new SqliteConnection($"Data Source={path};Pooling=false");
        connection.Open();
        return connection;
    }

    private static void Execute(SqliteConnection connection, string sql)
    {
        using var command = new SqliteCommand(sql, connection);
        command.ExecuteNonQuery();
    }

    private sealed record Document(long Id, byte[] Key, byte[] Row, byte[] Words);
}
