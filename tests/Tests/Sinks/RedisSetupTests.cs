namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class RedisSetupTests
{
    private const string Invalidates = "'mode': 'invalidate', 'invalidate': [{ 'tables': ['items'], 'keys': ['item:{key}'] }]";

    [Theory]
    [InlineData("'url': 'http://u:hunter2@h'", "url must be like")]
    [InlineData("'url': 'redis://u:hunter2@h/first'", "url must be like")]
    [InlineData("'url': 'redis://h', 'caCertificate': 'ca.crt'", "rediss://")]
    [InlineData("'url': 'redis://h', 'stream': '{tabel}'", "stream must be a name")]
    [InlineData("'url': 'redis://h', 'mode': 'cache', 'format': 'debezium'", "format has no effect in the mode cache")]
    [InlineData("'url': 'redis://h', 'mode': 'cache' }, { 'type': 'redis', 'name': 'b', 'url': 'redis://h', 'mode': 'cache'", "cache's")]
    [InlineData("'url': 'redis://h', 'mode': 'invalidate'", "must list tables and their keys")]
    [InlineData("'url': 'redis://h', 'mode': 'invalidate', 'invalidate': [{ 'tables': ['t'], 'keys': ['t:{id}'] }]", "has {id}. Use")]
    [InlineData("'url': 'redis://h', 'mode': 'invalidate', 'invalidate': [{ 'tables': ['t'], 'keys': ['{key}'] }]", "does not begin")]
    public void A_wrong_setting_is_named_without_its_secret(string settings, string problem)
    {
        var error = Assert.Throws<CdcException>(() => SinkDoctor.Load($"{{ 'type': 'redis', {settings} }}"));

        Assert.Contains(problem, error.Message);
        Assert.DoesNotContain("hunter2", error.Message);
    }

    [Theory]
    [InlineData("'stream': '{schema}.{table}:events'")]
    [InlineData("'messageStream': 'public.items:messages'")]
    [InlineData("'prefix': 'cdc:public.items:'")]
    public void A_stream_that_a_cache_would_delete_is_refused(string naming)
    {
        var cache = "{ 'type': 'redis', 'name': 'cache', 'url': 'redis://h', 'mode': 'cache' }";
        var stream = $"{{ 'type': 'redis', 'name': 'first', 'url': 'redis://h', {naming} }}";

        Assert.Contains("a stream's key", Assert.Throws<CdcException>(() => SinkDoctor.Load($"{cache}, {stream}")).Message);
        Assert.Contains("a stream's key", Assert.Throws<CdcException>(() => SinkDoctor.Load($"{stream}, {cache}")).Message);
        SinkDoctor.Load($"{stream}, {stream.Replace("first", "second")}, {cache.Replace("//h", "//h/1")}");
        SinkDoctor.Load($"{cache}, {{ 'type': 'redis', 'url': 'redis://h' }}");
    }

    [Theory]
    [InlineData("Redis")]
    [InlineData("Valkey")]
    public async Task With_TLS_and_the_documented_rights_it_writes_and_the_doctor_names_each_mistake(string product)
    {
        using var files = new TempDirectory();
        using var authority = Certificates.Write(files["ca"], "authority");
        Certificates.Write(files["other"], "other").Dispose();
        Certificates.Write(files["server"], "localhost", authority).Dispose();
        Certificates.Write(files["client"], "cdc", authority).Dispose();
        var port = PostgresServer.FreePort();
        var rights = File.ReadLines(Checkout.PathOf("docs/reference/redis.md"))
            .Single(line => line.Contains("ACL SETUSER cdc"))
            .Split("PASSWORD")[1];
        using var server = await RedisSinkTests.StartAsync(
            product,
            $"tls-port {port}\ntls-cert-file {files["server.crt"]}\ntls-key-file {files["server.key"]}\ntls-ca-cert-file {files["ca.crt"]}",
            $"user cdc on >p@ss:hunter2 ~item:* {rights}",
            $"user limited on >hunter2 {rights} -xadd",
            "maxmemory 100mb\nmaxmemory-policy allkeys-lru");
        var url = $"'url': 'rediss://cdc:p%40ss%3Ahunter2@localhost:{port}/1'";
        var trust = $"'caCertificate': '{files["ca.crt"]}'";
        var identity = $"'clientCertificate': '{files["client.crt"]}', 'clientKey': '{files["client.key"]}'";
        var right = $"{url}, {trust}, {identity}";
        (string Settings, string Finding)[] cases =
        [
            (right, "Warning: A restart can lose"),
            ($"{right}, 'mode': 'cache'", "Warning: The maxmemory-policy allkeys-lru"),
            ($"{right}, {Invalidates}", $"Ok: {product} "),
            ($"{right}, 'password': 'not hunter2'", "Check the sink's username and password"),
            ($"{right}, 'username': 'limited', 'password': 'hunter2'", "Failure: The user may not run XADD on cdc:"),
            ($"{right}, 'prefix': 'elsewhere:'", "Failure: The user may not run HGET on elsewhere:"),
            ($"{url}, 'caCertificate': '{files["other.crt"]}', {identity}", "cannot be reached with TLS"),
            ($"{right.Replace("localhost", "127.0.0.1")}", "cannot be reached with TLS"),
            ($"{url}, 'caCertificate': '{files["none.crt"]}'", "caCertificate cannot be read"),
            ($"{url}, {trust}", "ertificate"),
            ($"'url': 'redis://localhost:{port}'", "rediss://"),
            ($"'url': 'redis://127.0.0.1:{server.Port}/99'", "Correct the number"),
        ];

        var findings = await Task.WhenAll(cases.Select(each => SinkDoctor.ExamineAsync(Sink(each.Settings))));

        Assert.All(cases.Zip(findings), found => Assert.True(found.Second.Contains(found.First.Finding), $"{found}"));
        Assert.All(findings.Index(), found => Assert.Equal(found.Index >= 3, found.Item.Contains("Failure")));
        Assert.DoesNotContain("hunter2", string.Concat(findings));
        Assert.DoesNotContain("keys=", await server.RunAsync("INFO", "keyspace"));
        foreach (var (settings, _) in cases[..3])
            await SinkDoctor.DeliverAsync(Sink(settings), EveryOperation());
        Assert.Contains("db1:keys=4,", await server.RunAsync("INFO", "keyspace"));
    }

    [Fact]
    public async Task A_cluster_needs_a_hash_tag_except_to_invalidate()
    {
        using var server = await RedisServer.StartAsync("cluster-enabled yes", $"cluster-port {PostgresServer.FreePort()}");
        await server.RunAsync("CONFIG", "SET", "cluster-announce-ip", "127.0.0.1");
        await server.RunAsync("CLUSTER", "ADDSLOTSRANGE", 0, 16383);
        await Wait.Until(async () => (await server.RunAsync("CLUSTER", "INFO")).Contains("cluster_state:ok"));
        var url = $"'url': '{server.Url}'";
        await server.RunAsync("SET", "item:1", "cached");
        await server.RunAsync("SET", "item:2", "cached");

        Assert.Contains("hash tag", await SinkDoctor.ExamineAsync(Sink(url)));
        Assert.DoesNotContain("Failure", await SinkDoctor.ExamineAsync(Sink($"{url}, 'prefix': '{{cdc}}:'")));
        await SinkDoctor.DeliverAsync(Sink($"{url}, 'prefix': '{{cdc}}:'"), EveryOperation());
        await SinkDoctor.DeliverAsync(Sink($"{url}, 'prefix': '{{cdc}}:', 'mode': 'cache'"), EveryOperation());
        await SinkDoctor.DeliverAsync(Sink($"{url}, {Invalidates}"), Synthetic.Inserts(1, 2));

        Assert.Equal(["{cdc}:#cache", "{cdc}:#streams:redis", "{cdc}:public.items", "{cdc}:public.items:2"], await server.KeysAsync());
    }

    private static SinkRegistration Sink(string settings) => SinkDoctor.Load($"{{ 'type': 'redis', {settings} }}");

    /// <summary>It makes a sink send each kind of command, and leaves only the row 2.</summary>
    private static ChangeBatch EveryOperation()
    {
        var table = Synthetic.Table();
        var buffer = new Replication.Events.ChangeBuffer();
        buffer.Add(table, new Position(new Lsn(1), 1), 0, operation: Operation.Truncate);
        buffer.Add(table, new Position(new Lsn(1), 2), 1);
        buffer.Add(table, new Position(new Lsn(1), 3), 2, note: null, Operation.Update, oldId: 1);
        return buffer.Batch();
    }
}
