using System.Security.Cryptography.X509Certificates;
using CdcService.Sinks;
using CdcService.Sinks.Meilisearch;

namespace CdcService.Tests;

/// <summary>Pipelines into a real Meilisearch.</summary>
[Trait("Suite", "Once")]
public sealed class MeilisearchSinkTests
{
    private const string Documents = $"indexes/{Meili.Items}/documents";
    private const string TenItems = $"{Rig.Items}; insert into items select n, 'cup' from generate_series(1, 10) n";

    [Fact]
    public async Task Deletes_truncates_changed_keys_unchanged_values_and_a_rename_end_in_the_right_documents()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync("""
            create table items (id int primary key, note text, large text, tags jsonb);
            alter table items alter large set storage external;
            insert into items select n, 'first', repeat('large ', 500), '{"color": "red"}' from generate_series(1, 40) n
            """);
        meili.Options.Index = "shop";
        meili.Options.Indexes.Add(new() { Settings = """{"filterableAttributes":["tags"]}""" });
        meili.UseIn(rig);

        await rig.CaptureAsync(
            "update items set note = 'second', tags = '{\"size\": 1}' where id > 1",
            "update items set id = -id where id in (2, 3); delete from items where id = 4",
            "update items set large = repeat('other ', 500) where id = 5; update items set note = 'third' where id in (5, -2)",
            "update items set id = 2 where id = -3");
        Assert.Null(await DifferenceAsync("items"));
        Assert.Equal(["1"], await meili.SearchAsync("{'filter':'tags.color = red'}", "shop"));

        await rig.CaptureAsync("insert into items values (50); truncate items; insert into items values (51, 'kept')");
        Assert.Null(await DifferenceAsync("items"));
        await rig.CaptureAsync("alter table items rename to goods; insert into goods values (52, 'later')");
        Assert.Null(await DifferenceAsync("goods"));
        Assert.True((await rig.VerifyAsync("index")).IsOk);
        Assert.Equal(0, rig.Log.Count("refilled"));

        await rig.Db.ExecuteAsync("create table second (id int primary key); insert into second values (1)");
        await rig.FailsAsync(CdcErrorKind.Failure, "Put {schema} and {table} in the sink's index");
        Assert.Null(await DifferenceAsync("goods"));

        async Task<string?> DifferenceAsync(string table) =>
            await Fold.DifferenceAsync(rig.Db, $"select * from {table}", await meili.Server.RowsAsync("shop"));
    }

    [Fact]
    public async Task Unchanged_vectors_come_from_the_source_and_a_bad_document_becomes_a_dead_letter()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync("""
            create table items (id int primary key, note text, _vectors jsonb);
            alter table items alter _vectors set storage external;
            insert into items select 1, 'first', jsonb_agg(n) from generate_series(1, 400) n
            """);
        var refused = new List<string>();
        meili.UseIn(rig).DeadLetter = (change, error, _) =>
        {
            refused.Add($"{change.Key}: {error.Message}");
            return default;
        };
        await rig.CatchUpAsync();

        // Later versions of the server give the document back like this.
        await meili.Server.RunAsync(HttpMethod.Post, Documents, """[{"_id":"1","id":1,"note":"first"}]""");
        await rig.CaptureAsync("update items set note = 'second'; insert into items values (2, 'bad', 'true'), (3, 'none', null)");

        Assert.Matches("""^{"id":2}: .* Its _vectors does not fit""", Assert.Single(refused));
        var vectors = await meili.FieldAsync("_vectors");
        Assert.Equal(["1", "3"], vectors.Keys.Order());
        Assert.EndsWith(",399,400]", vectors["1"]);
    }

    [Fact]
    public async Task An_index_or_a_server_that_is_emptied_or_restored_is_refilled_with_its_settings()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync(TenItems);
        var server = meili.Server;
        meili.Options.Indexes.Add(new() { Settings = """{"sortableAttributes":["id"]}""" });
        meili.UseIn(rig);
        await rig.CatchUpAsync();
        server.Kill();
        var restore = await FileBackup.TakeAsync(server.DataDirectory);
        await server.RestartAsync();

        await server.RunAsync(HttpMethod.Delete, Documents);
        await rig.StartAsync();
        await RefilledAsync(1);

        Func<Task>[] losses =
        [
            async () =>
            {
                server.Kill();
                await restore();
                await server.RestartAsync();
            },
            () => server.RunAsync(HttpMethod.Delete, Documents),
            () => server.RunAsync(HttpMethod.Delete, $"indexes/{Meili.Items}"),
            () => server.RestartAsync(isEmpty: true),
        ];
        foreach (var (number, lose) in losses.Index())
        {
            await lose();
            await rig.Db.ExecuteAsync($"insert into items values ({100 + number}); delete from items where id = {1 + number}");
            await RefilledAsync(2 + number);
        }

        async Task RefilledAsync(int times)
        {
            await rig.Until(() => rig.Log.Count("is level with the source") >= times, $"refill {times}");
            await rig.SettleAsync();
            Assert.Null(await meili.DifferenceAsync(rig));
            Assert.Equal("""["id"]""", (await meili.SettingsAsync())["sortableAttributes"]!.ToJsonString());
        }
    }

    [Fact]
    public async Task A_repair_mends_missing_stale_extra_and_stray_documents_in_place()
    {
        await using var meili = await Meili.StartAsync();
        await using var rig = await Rig.CreateAsync(TenItems);
        meili.UseIn(rig);
        await rig.CatchUpAsync();
        await meili.Server.RunAsync(HttpMethod.Delete, $"{Documents}/1");
        await meili.Server.RunAsync(HttpMethod.Post, Documents, """
            [{"_id":"2","id":2,"note":"mug"}, {"_id":"3","id":3,"note":"cup","more":1}, {"_id":"4","id":44,"note":"cup"},
             {"_id":"99","id":99}, {"_id":"x_y"}, {"_id":77}, {"_id":"1__2","id":1}]
            """);

        Assert.False((await rig.VerifyAsync("index")).IsOk);
        Assert.True((await rig.VerifyAsync("index", repairs: true)).IsOk);

        Assert.Null(await meili.DifferenceAsync(rig));
        var deletions = await meili.Server.SendAsync(HttpMethod.Get, "tasks?types=documentDeletion&limit=100");
        Assert.All(deletions["results"]!.AsArray(), task => Assert.NotNull(task!["details"]!["providedIds"]));
    }

    [Fact]
    public async Task Changed_settings_are_applied_removed_ones_are_reset_and_those_set_by_hand_stay()
    {
        await using var meili = await Meili.StartAsync();
        var table = Synthetic.Table();
        meili.Options.Indexes.Add(new() { Settings = """{"sortableAttributes":["id"],"typoTolerance":{"enabled":false}}""" });
        meili.Options.Indexes.Add(new() { Tables = ["other"], Settings = """{"distinctAttribute":"id"}""" });
        meili.Options.Indexes.Add(new() { Settings = """{"typoTolerance":{"disableOnWords":["x"]},"synonyms":{"a":["b"],"c":["d"]}}""" });
        Assert.Equal("""["id"] false ["x"] {"a":["b"],"c":["d"]} [] """, await OpenAsync());
        await meili.Server.RunAsync(HttpMethod.Patch, $"indexes/{Meili.Items}/settings", """{"stopWords":["the"]}""");

        meili.Options.Indexes.RemoveAt(0);
        meili.Options.Indexes[1].Settings = """{"typoTolerance":{"disableOnWords":["z","y"]},"synonyms":{"a":["b"]}}""";
        Assert.Equal("""[] true ["y","z"] {"a":["b"]} ["the"] """, await OpenAsync());

        var changes = await CountChangesAsync();
        await OpenAsync();
        Assert.Equal(changes, await CountChangesAsync());

        meili.Options.Indexes[1].Settings = """{"sortable":["id"]}""";
        var error = await Assert.ThrowsAsync<SinkException>(OpenAsync);
        Assert.Contains("Unknown field `sortable`", error.Message);

        async Task<string> OpenAsync()
        {
            await using var sink = await meili.OpenAsync(table);
            var all = await meili.SettingsAsync();
            var typos = all["typoTolerance"]!;
            var shown = new[]
            {
                all["sortableAttributes"], typos["enabled"], typos["disableOnWords"], all["synonyms"], all["stopWords"],
                all["distinctAttribute"],
            };
            return string.Join(' ', shown.Select(setting => setting?.ToJsonString()));
        }

        async Task<long> CountChangesAsync() =>
            (long)(await meili.Server.SendAsync(HttpMethod.Get, "tasks?types=settingsUpdate"))["total"]!;
    }

    [Fact]
    public async Task The_doctor_names_lacking_rights_wrong_settings_and_a_foreign_index_and_queues_nothing()
    {
        await using var meili = await Meili.StartAsync("--master-key", MeilisearchServer.MasterKey);
        var sink = BuiltInSinks.Meilisearch("index", meili.Options);
        meili.Options.ApiKey = "hush";
        var refusal = await Assert.ThrowsAnyAsync<HttpRequestException>(() => sink.Check!(default));
        Assert.Contains("Check apiKey", refusal.Message);
        Assert.DoesNotContain("hush", refusal.ToString());

        meili.Options.ApiKey = await meili.KeyAsync("indexes.get", "documents.get", "documents.add", "settings.get");
        var weak = await ExamineAsync();
        Assert.Contains("lacks the action indexes.create", weak.Failures[0]);
        Assert.Contains("lacks the action tasks.get", weak.Failures[1]);
        Assert.Contains($"lacks documents.delete, settings.update on the index {Meili.Items}", weak.Failures[3]);
        Assert.Contains("indexes.swap", Assert.Single(weak.Warnings));

        meili.Options.ApiKey = await meili.KeyAsync("documents.*", "indexes.*", "settings.*", "tasks.get");
        meili.Options.Indexes.Add(new() { Settings = """{"rankingRules":["words"]}""" });
        Assert.Empty((await ExamineAsync()).Failures);
        meili.Options.Indexes[0].Settings = """{"rankingRules":["luck"]}""";
        Assert.Contains("`luck`", Assert.Single((await ExamineAsync()).Failures));
        Assert.Empty((await meili.Server.SendAsync(HttpMethod.Get, "tasks"))["results"]!.AsArray());

        await meili.Server.RunAsync(HttpMethod.Post, Documents, """[{"id":1}]""");
        Assert.Contains("has the primary key \"id\"", (await ExamineAsync()).Failures[0]);
        await Assert.ThrowsAsync<SinkException>(() => meili.OpenAsync(Synthetic.Table()));

        async Task<SinkCheckup> ExamineAsync()
        {
            var checkup = new SinkCheckup([Synthetic.Table()], history: null);
            await sink.Examine!(checkup, default);
            return checkup;
        }
    }

    [Fact]
    public async Task The_program_writes_joined_documents_over_TLS_with_a_key_and_a_client_certificate()
    {
        await using var rig = await Rig.CreateAsync(Shop.Schema);
        var files = rig.Cdc.Directory;
        using var authority = Certificates.Write(files["ca"], "authority");
        Certificates.Write(files["server"], "localhost", authority).Dispose();
        Certificates.Write(files["client"], "client", authority).Dispose();
        using var identity = X509Certificate2.CreateFromPemFile(files["client.crt"], files["client.key"]);
        await File.WriteAllBytesAsync(files["client.p12"], identity.Export(X509ContentType.Pkcs12, "hush"));
        await using var meili = await Meili.StartAsync(
            "--master-key", MeilisearchServer.MasterKey, "--ssl-cert-path", files["server.crt"], "--ssl-key-path", files["server.key"],
            "--ssl-auth-path", files["ca.crt"], "--ssl-require-auth");
        var url = $"https://localhost:{meili.Server.Port}";
        rig.Cdc.Configure($$$"""
            { "http": { "listen": null }, "source": { "connection": "{{{rig.Db.Url}}}", "slot": "{{{rig.Slot}}}" },
              "documents": [{{{Shop.Catalog.Replace('\'', '"')}}}],
              "sinks": [{ "type": "meilisearch", "url": "{{{url}}}", "apiKey": "{{{MeilisearchServer.MasterKey}}}",
                "caCertificate": "ca.crt", "clientCertificate": "client.p12", "clientCertificatePassword": "hush",
                "tables": ["documents.catalog"], "indexes": [{ "settings": { "filterableAttributes": ["variants.price"] } }] }] }
            """);

        await rig.Cdc.CatchUpAsync();

        var options = meili.Options;
        options.Url = url;
        options.ApiKey = MeilisearchServer.MasterKey;
        options.ClientCertificate = files["client.p12"];
        options.ClientCertificatePassword = "hush";
        await Assert.ThrowsAsync<HttpRequestException>(() => BuiltInSinks.Meilisearch("index", options).Check!(default));
        options.CaCertificate = files["ca.crt"];
        using var client = new MeilisearchClient(options);
        using var found = await client.GetAsync("indexes/documents-catalog/search?q=sweden&filter=variants.price%3D1.5", default);
        Assert.Equal("anvil", Assert.Single(found.RootElement.GetProperty("hits").EnumerateArray()).GetProperty("name").GetString());
    }
}
