using System.Security.Cryptography;
using System.Text;
using CdcService.Replication.Events;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Sqlite;

namespace CdcService.Tests;

/// <summary>Holds the code that the sinks have only for speed to what the plain way gives.</summary>
[Trait("Suite", "Once")]
public sealed class StoreShortcutTests
{
    [Fact]
    public void The_audit_logs_hashes_are_those_of_the_platform()
    {
        using var sha256 = new Sha256();
        var text = new byte[5000];
        new Random(1).NextBytes(text);
        var hash = new byte[SHA256.HashSizeInBytes];

        foreach (var length in Enumerable.Range(0, 200).Append(text.Length))
        {
            sha256.Hash(text.AsSpan(0, length), hash);
            Assert.Equal(SHA256.HashData(text.AsSpan(0, length)), hash);
        }
    }

    [Theory]
    [InlineData("")]
    [InlineData(""","context":{"a":1,"xid":8}""")]
    [InlineData(""","context":[{"a":1,"xid":8,"lsn":"0/1","committedAt":null}]""")]
    public void A_records_transaction_is_never_taken_from_its_row_or_its_context(string context)
    {
        var line = """{"id":"1","op":"insert","schema":"s","table":"t","key":{"id":1},"before":null,"after":{"id":1,"xid":6}"""
            + $$""","xid":7,"lsn":"0/1","committedAt":"2026-01-01T00:00:00Z"{{context}}}""";

        Assert.Equal(7u, new RecordFields(Encoding.UTF8.GetBytes(line), default).Xid);
    }

    [Theory]
    [InlineData("""{"a":true,"b":null}""", "")]
    [InlineData("""{"a":"","b":1.50,"c":{"d":["é",""]}}""", "1.50 · é · ")]
    [InlineData("""{"a":"x\u0000\u0002\u0003\"\u00e9\ud83d\ude00\n"}""", "x   \"é😀\n")]
    [InlineData("""{"a":"half \ud83d","b":"\udc00"}""", @"half \ud83d · \udc00")]
    public void A_documents_words_are_its_strings_and_numbers(string row, string words) =>
        Assert.Equal(words, Encoding.UTF8.GetString(DocumentWords.Of(Encoding.UTF8.GetBytes(row))));

    [Fact]
    public async Task A_batch_of_updates_adds_one_segment_to_a_SQLite_index_and_leaves_no_old_words()
    {
        using var directory = new TempDirectory();
        var path = directory["search.db"];
        var table = Synthetic.Table();
        await DeliverAsync(new Lsn(1), "old", Operation.Insert);
        SqliteIndex.Run(path, "insert into words (words, rank) values ('automerge', 0)");

        await DeliverAsync(new Lsn(2), "new", Operation.Update);

        Assert.Equal(["2"], SqliteIndex.Run(path, "select count(distinct segid) from words_idx"));
        Assert.Equal(["0"], SqliteIndex.Run(path, "select count(*) from words where words match 'old'"));
        Assert.Equal(10, new SearchIndex(path).Search("new", 100).Count);

        async Task DeliverAsync(Lsn lsn, string note, Operation operation)
        {
            var buffer = new ChangeBuffer();
            for (var id = 1; id <= 10; id++)
                buffer.Add(table, new Position(lsn, id), id, note, operation);
            await using var sink = new SqliteSink(path);
            await sink.ResumeAsync(buffer.Batch());
        }
    }
}
