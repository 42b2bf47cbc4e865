using CdcService.Replication.Events;
using CdcService.Sinks.Sqlite;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class SqliteSinkTests : IDisposable
{
    private readonly TempDirectory _directory = new();

    private SearchIndex Index => new(_directory["search.db"]);

    public void Dispose() => _directory.Dispose();

    [Fact]
    public async Task Changes_are_applied_once_and_a_new_epoch_starts_again_at_a_lower_position()
    {
        var buffer = new ChangeBuffer();
        var table = Synthetic.Table();
        var ordinal = 0;
        Add(9, "gone");
        Add(0, "", Operation.Truncate);
        Add(1, "large value");
        Add(2, null, Operation.Update, oldId: 1);
        Add(1, "other value");
        Add(3, "deleted value");
        Add(3, "", Operation.Delete);

        await DeliverAsync(buffer.Batch());
        await DeliverAsync(buffer.Batch());
        await DeliverAsync(Synthetic.Inserts(4, 1, "skipped value"));
        var restored = new ChangeBuffer();
        restored.Add(table, new Position(new Lsn(1), 1), 5, "restored value");
        await DeliverAsync(restored.Batch(epoch: 2));

        Assert.Equal(
            ["""{"id":1,"note":"other value"}""", """{"id":2,"note":"large value"}""", """{"id":5,"note":"restored value"}"""],
            Index.Search("value", 10).Select(hit => hit.Row).Order());
        Assert.Empty(Index.Search("gone", 10));

        void Add(int id, string? note, Operation operation = Operation.Insert, int? oldId = null) =>
            buffer.Add(table, new Position(new Lsn(5), ++ordinal), id, note, operation, oldId);
    }

    [Fact]
    public async Task Hits_are_ranked_and_have_snippets_and_words_are_never_query_syntax()
    {
        await DeliverAsync(Synthetic.Inserts(1, 1, "A long story that mentions a cup only once among very many other words, NOT more"));
        await DeliverAsync(Synthetic.Inserts(2, 1, "Cups: the crème cup"));
        await DeliverAsync(Synthetic.Inserts(3, 5, "Nothing of the kind"));

        Assert.Equal(["{\"id\":2}", "{\"id\":1}"], Index.Search("cup", 10).Select(hit => hit.Key));
        Assert.Equal("2 · \u0002Cups\u0003: the \u0002crème\u0003 \u0002cup\u0003", Assert.Single(Index.Search("creme cups", 10)).Snippet);
        Assert.All(
            new[] { "cup NOT", "\"cup not", "(not cup*", "cup -not ^ :" },
            words => Assert.Equal("{\"id\":1}", Assert.Single(Index.Search(words, 10)).Key));
        Assert.All(
            new[] { "", " ", "\"", "*", "body:cup", "NEAR(a b)", "'; drop table words; --", "a OR", "\0" },
            words => Assert.Empty(Index.Search(words, 10)));
    }

    [Theory]
    [InlineData("pragma user_version = 2", "format version 2")]
    [InlineData("pragma application_id = 0", "no search index of cdc's")]
    public async Task Another_version_or_someone_elses_database_is_refused(string change, string message)
    {
        await DeliverAsync(Synthetic.Inserts(1, 1));
        using (var connection = SearchDatabase.OpenToWrite(_directory["search.db"]))
            connection.Scalar<object>(change);

        Assert.Contains(message, Assert.Throws<CdcException>(() => new SqliteSink(_directory["search.db"])).Message);
    }

    private async Task DeliverAsync(ChangeBatch batch)
    {
        await using var sink = new SqliteSink(_directory["search.db"]);
        await sink.ResumeAsync(batch);
    }
}
