namespace CdcService.Tests;

/// <summary>These follow each guide as a reader would, in bash, and compare what its commands print with what it shows.</summary>
[Trait("Suite", "Once")]
public sealed class GuideTests
{
    /// <summary>
    /// The solution has built the samples already, and building one again would take a minute. So this stands in for
    /// <c>dotnet run --project SAMPLE -- ARGUMENTS</c>, and runs that build.
    /// </summary>
    private const string DotnetRun = """
        dotnet() {
          [ "$1 $2 $4" = "run --project --" ] && [ -f "$3/${3##*/}.csproj" ] && exec "$BUILT_SAMPLES/${3##*/}" "${@:5}"
        }

        """;

    [Fact]
    public async Task The_kafka_guide_works_as_written()
    {
        // The mock cluster takes no requests to create topics.
        using var kafka = KafkaCluster.StandIn(brokers: 1);
        await kafka.CreateTopicAsync("cdc.public.orders", partitions: 1);
        await kafka.CreateTopicAsync("shop.public.orders", partitions: 1);

        await FollowAsync(BlocksOf("kafka"), new() { ["KAFKA"] = kafka.BootstrapServers });
    }

    [Fact]
    public Task The_audit_guide_works_as_written() => FollowAsync(
        BlocksOf("audit-log"),
        new() { ["CHECKOUT"] = Checkout.PathOf(""), ["SHOP_URL"] = $"http://127.0.0.1:{PostgresServer.FreePort()}" });

    [Fact]
    public async Task The_search_guide_works_as_written()
    {
        var search = await SharedServer.OpenSearchAsync();
        var blocks = BlocksOf("search");
        if (search is null)
            blocks.RemoveAll(block => block.Heading.Contains("OpenSearch"));

        await FollowAsync(blocks, new() { ["SEARCH_URL"] = search?.Url ?? "" });

        Assert.SkipWhen(search is null, "OpenSearch is not installed, so its step was left out. The other steps passed.");
    }

    [Theory]
    [InlineData("echo 'paid at 09:30:00, 0/16B3748'", null)]
    [InlineData("echo 'new at 10:00:00, 0/1926B58'", "printed")]
    [InlineData("echo 'paid at 10:00:00, 0/1926B58'; echo warning >&2", "printed")]
    [InlineData("false; echo 'paid at 10:00:00, 0/1926B58'", "failed")]
    [InlineData("echo 'paid at 10:00:00, 0/1926B58'; false && true", "failed")]
    public async Task Only_ids_positions_and_times_may_differ_from_a_guide(string commands, string? outcome)
    {
        var page = new MarkdownPage($"```sh\nexport A=b\n```\n```sh\n{commands}\n```\n```text\npaid at 10:00:00, 0/1926B58\n```\n");
        var script = new GuideScript(page.Blocks);
        using var bash = new ChildProcess("bash", ["-c", script.Text]);
        await bash.ExitAsync();

        var differences = script.DifferencesFrom(bash.Output);

        if (outcome is null)
            Assert.Empty(differences);
        else
            Assert.StartsWith($"The block at line 4 {outcome}", Assert.Single(differences));
    }

    private static List<CodeBlock> BlocksOf(string guide) => new MarkdownPage(Checkout.Read($"docs/guides/{guide}.md")).Blocks;

    private static async Task FollowAsync(List<CodeBlock> blocks, Dictionary<string, string> variables)
    {
        var script = new GuideScript(blocks);
        await using var server = await StartServerAsync();
        using var cdc = new CdcProgram();
        variables["PGHOST"] = "127.0.0.1";
        variables["PGPORT"] = $"{server.Port}";
        variables["PGUSER"] = "postgres";
        Assert.Equal(variables.Keys.Order(), script.Variables.Order());
        string?[] path = [Path.GetDirectoryName(cdc.Executable), PostgresServer.Tool(""), Environment.GetEnvironmentVariable("PATH")];
        variables["PATH"] = string.Join(Path.PathSeparator, path);
        variables["BUILT_SAMPLES"] = AppContext.BaseDirectory;
        variables["PSQLRC"] = "/dev/null";
        variables["no_proxy"] = "127.0.0.1";

        // A reader has a terminal, where the log is text.
        variables["CDC_LOG__FORMAT"] = "text";

        using var bash = new ChildProcess("bash", ["-c", DotnetRun + script.Text], start =>
        {
            start.WorkingDirectory = cdc.Directory.Root;
            foreach (var (name, value) in variables)
                start.Environment[name] = value;
        })
        { EndsWithDescendants = true };
        var ending = await Record.ExceptionAsync(() => bash.ExitAsync(TimeSpan.FromMinutes(5)));

        var differences = script.DifferencesFrom(bash.Output).ToList();
        Assert.True(differences.Count == 0, string.Join('\n', differences));
        Assert.Null(ending);
        Assert.Empty(await server.Database().ColumnAsync<string>("select slot_name::text from pg_replication_slots"));
    }

    /// <summary>A guide's role and slot have fixed names, so it gets a server of its own. That role must give its password.</summary>
    private static async Task<PostgresServer> StartServerAsync()
    {
        var server = await PostgresServer.StartAsync();
        await File.WriteAllLinesAsync(
            Path.Combine(server.DataDirectory, "pg_hba.conf"),
            ["host all postgres 127.0.0.1/32 trust", "host all all 127.0.0.1/32 scram-sha-256"]);
        await server.Database().ExecuteAsync("select pg_reload_conf()");
        return server;
    }
}
