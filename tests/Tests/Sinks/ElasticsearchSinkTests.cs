using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Types;
using CdcService.Sinks;
using CdcService.Sinks.Elasticsearch;

namespace CdcService.Tests;

/// <summary>These run against a real server unless they need faults.</summary>
[Trait("Suite", "Elasticsearch")]
[Trait("Suite", "Once")]
public sealed class ElasticsearchSinkTests
{
    [Theory]
    [InlineData(1, false)]
    [InlineData(2, false)]
    [InlineData(3, true)]
    public async Task Deletes_truncates_changed_keys_and_unchanged_values_end_in_the_right_documents_and_replays_converge(
        int seed, bool withFaults)
    {
        await using var server = await SearchServer.StartAsync(withFaults);
        var random = new Random(seed);
        var faults = new Random(seed);
        var rows = new Dictionary<int, string>();
        var table = Synthetic.Table(secondType: PgType.Json);
        if (withFaults)
        {
            server.StandIn!.ItemFault = () => faults.Next(12) switch { 0 => 429, 1 => 503, _ => null };
            server.StandIn.LargestBody = 900;
        }

        var batches = Enumerable.Range(0, 12).Select(_ => RandomBatch(random, table, rows)).ToList();
        await using var sink = new ElasticsearchSink(server.Options);

        foreach (var batch in batches.Take(9).Concat(batches.Skip(3)))
            await sink.DeliverAsync(batch);

        Assert.NotEmpty(rows);
        var expected = rows.Select(row => $"{row.Key} {{\"id\":{row.Key},\"note\":{row.Value}}}").Order(StringComparer.Ordinal);
        Assert.Equal(expected, await server.DocumentsAsync());
    }

    [Fact]
    public async Task A_changed_key_carries_an_unchanged_value_over()
    {
        await using var server = await SearchServer.StartAsync();
        await using var sink = new ElasticsearchSink(server.Options);
        await sink.DeliverAsync(Synthetic.Inserts(1, 1, "large"));
        var buffer = new ChangeBuffer();
        buffer.Add(Synthetic.Table(), default, 2, note: null, Operation.Update, oldId: 1);
        buffer.Add(Synthetic.Table(), default, 3, note: null, Operation.Update, oldId: 2);

        await sink.DeliverAsync(buffer.Batch());
        await sink.DeliverAsync(buffer.Batch());

        Assert.Equal(["""3 {"id":3,"note":"large"}"""], await server.DocumentsAsync());
    }

    [Fact]
    public async Task A_value_that_the_mapping_rejects_and_a_reserved_column_are_named_without_the_value()
    {
        await using var server = await SearchServer.StartAsync();
        await using var sink = new ElasticsearchSink(server.Options);
        var table = Synthetic.Table(secondType: PgType.Json);
        await server.AskAsync(HttpMethod.Put, "INDEX", "{'mappings':{'properties':{'note':{'type':'long'}}}}");
        await sink.DeliverAsync(Synthetic.Inserts(1, 1, "5", table));

        var rejected = await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(Synthetic.Inserts(2, 1, "\"hunter2\"", table)));
        var reserved = await Assert.ThrowsAsync<SinkException>(
            () => sink.DeliverAsync(Synthetic.Inserts(3, 1, "x", Synthetic.Table(second: "_id"))));

        Assert.Contains("field [note]", rejected.Message);
        Assert.DoesNotContain("hunter2", rejected.Message);
        Assert.Equal(2, rejected.Position?.Ordinal);
        Assert.Contains("column \"_id\"", reserved.Message);
    }

    [Fact]
    public async Task An_index_is_marked_with_its_format_and_table_keeps_other_marks_and_takes_no_second_table()
    {
        await using var server = await SearchServer.StartAsync();
        await server.Client.SendAsync(HttpMethod.Put, server.Index, """{"mappings":{"_meta":{"owner":"shop"}}}""", default);
        await using (var first = new ElasticsearchSink(server.Options))
            await first.DeliverAsync(Synthetic.Inserts(1, 1));

        await using var second = new ElasticsearchSink(server.Options);
        var error = await Assert.ThrowsAsync<SinkException>(
            () => second.DeliverAsync(Synthetic.Inserts(1, 1, table: Synthetic.Table("other"))));

        Assert.Contains("holds public.items", error.Message);
        Assert.Equal(
            """{"cdc":{"schema":"public","table":"items","version":1},"owner":"shop"}""",
            Fold.Canonical((await server.MappingsAsync())["_meta"]!));
    }

    [Fact]
    public async Task Any_two_keys_get_different_legal_ids_and_any_two_tables_different_legal_indexes()
    {
        await using var server = await SearchServer.StartAsync();
        Column[] columns = [new(0, "a", 25, new("text", -1), PgType.Text), new(1, "b", 25, new("text", -1), PgType.Text)];
        var table = new Table(1, "public", "pairs", ReplicaIdentity.Default, columns, columns);
        var buffer = new ChangeBuffer();
        string[] values = ["", "|", "%7C", "x|", "|x", "x", "%", "%25", "é\"\n", new string('k', 600), new string('k', 601)];
        foreach (var (a, b) in values.SelectMany(_ => values, (a, b) => (a, b)))
        {
            buffer.Cells.AddRange([buffer.Store(Encoding.UTF8.GetBytes(a)), buffer.Store(Encoding.UTF8.GetBytes(b))]);
            buffer.Add(new ChangeRecord(Operation.Insert, table, default) { After = buffer.Cells.Count - 2 });
        }

        await using var sink = new ElasticsearchSink(server.Options);
        await sink.DeliverAsync(buffer.Batch());

        Assert.Equal(values.Length * values.Length, (await server.DocumentsAsync()).Count);
        string[] names = ["a", "A", "~a", "a-b", "b", "_a", "a b", "../x", new string('é', 31)];
        var indexes = names
            .SelectMany(_ => names, (schema, name) => new IndexNames("{schema}-{table}").Of(Synthetic.Table(name, schema)))
            .ToList();
        Assert.Distinct(indexes);
        Assert.All(indexes, index => Assert.Matches("^[a-z0-9~][a-z0-9~_-]{0,254}$", index));
    }

    [Fact]
    public async Task A_server_that_stays_busy_fails_the_batch_for_a_retry_and_a_document_over_its_limit_is_named()
    {
        await using var server = await SearchServer.StartAsync(needsFaults: true);
        await using var sink = new ElasticsearchSink(server.Options);
        server.StandIn!.LargestBody = 1000;
        var tooLarge = await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(Synthetic.Inserts(1, 2, new string('x', 2000))));
        Assert.Contains("http.max_content_length", tooLarge.Message);

        server.StandIn.ItemFault = () => 429;
        await using var reopened = new ElasticsearchSink(server.Options);

        var busy = await Assert.ThrowsAsync<HttpRequestException>(() => reopened.DeliverAsync(Synthetic.Inserts(1, 1)));
        Assert.Contains("429", busy.Message);
    }

    [Theory]
    [InlineData("Basic dTpwOsOp", "u", "p:é", null)]
    [InlineData("ApiKey a2V5", null, null, "a2V5")]
    public async Task Credentials_are_sent_over_tls_to_a_server_that_a_custom_authority_vouches_for(
        string header, string? user, string? password, string? apiKey)
    {
        using var directory = new TempDirectory();
        using var certificate = Certificate(directory["ca.pem"]);
        Certificate(directory["other.pem"]).Dispose();
        await using var server = await SearchStandIn.StartAsync(certificate);
        server.Authorization = header;
        var options = new ElasticsearchSinkOptions { Url = server.Url, CaCertificate = directory["ca.pem"] };

        Assert.Contains("check the credentials", (await DeliverAsync())!.Message);
        options.Username = user;
        options.Password = password;
        options.ApiKey = apiKey;
        Assert.Null(await DeliverAsync());
        options.CaCertificate = directory["other.pem"];
        Assert.Contains("certificate", (await DeliverAsync())!.Message);

        async Task<Exception?> DeliverAsync()
        {
            await using var sink = new ElasticsearchSink(options);
            return await Record.ExceptionAsync(() => sink.DeliverAsync(Synthetic.Inserts(1, 1)));
        }
    }

    private static X509Certificate2 Certificate(string pemPath)
    {
        using var key = ECDsa.Create(ECCurve.NamedCurves.nistP256);
        var request = new CertificateRequest("CN=cdc test", key, HashAlgorithmName.SHA256);
        var names = new SubjectAlternativeNameBuilder();
        names.AddIpAddress(System.Net.IPAddress.Loopback);
        request.CertificateExtensions.Add(names.Build());
        var certificate = request.CreateSelfSigned(DateTimeOffset.Now.AddDays(-1), DateTimeOffset.Now.AddDays(1));
        File.WriteAllText(pemPath, certificate.ExportCertificatePem());
        return certificate;
    }

    /// <summary>
    /// Each new value has other members than the last, so merging inside a JSON column would show.
    /// An update that changes the key carries the whole row, as it does once its unchanged values have been fetched.
    /// </summary>
    private static ChangeBatch RandomBatch(Random random, Table table, Dictionary<int, string> rows)
    {
        var buffer = new ChangeBuffer();
        for (var i = 0; i < 15; i++)
        {
            var id = random.Next(10);
            var other = random.Next(10);
            var value = $"{{\"m{random.Next(9)}\":1.10}}";
            var kind = random.Next(60);
            if (kind == 0)
            {
                rows.Clear();
                buffer.Add(table, default, 0, operation: Operation.Truncate);
            }
            else if (!rows.ContainsKey(id) || kind < 15)
            {
                rows[id] = value;
                buffer.Add(table, default, id, value);
            }
            else if (kind < 25 && rows.Remove(id))
            {
                buffer.Add(table, default, id, operation: Operation.Delete);
            }
            else if (kind < 40 && !rows.ContainsKey(other) && rows.Remove(id, out var moved))
            {
                rows[other] = moved;
                buffer.Add(table, default, other, moved, Operation.Update, oldId: id);
            }
            else
            {
                buffer.Add(table, default, id, note: null, Operation.Update);
            }
        }

        return buffer.Batch();
    }

    [Fact]
    public async Task Numbers_and_texts_are_mapped_by_their_columns_types_unless_the_index_has_them()
    {
        await using var rig = await Rig.CreateAsync(
            "create table items (id int primary key, price numeric, note text, code text); "
            + "insert into items values (1, 10, '2026-01-05', 'a'), (2, 7.5, 'words', 'b')");
        await using var server = await SearchServer.StartAsync();
        await server.Client.SendAsync(HttpMethod.Put, server.Index, """{"mappings":{"properties":{"code":{"type":"keyword"}}}}""", default);
        rig.Options.Sinks[0] = new("index", _ => new(new ElasticsearchSink(server.Options)));
        await rig.CatchUpAsync();

        var fields = (await server.MappingsAsync())["properties"]!;
        Assert.Equal("double text keyword", $"{fields["price"]!["type"]} {fields["note"]!["type"]} {fields["code"]!["type"]}");
        Assert.Equal(2, (await server.DocumentsAsync()).Count);
    }
}
