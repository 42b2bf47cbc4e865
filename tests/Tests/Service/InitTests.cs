using System.Text.RegularExpressions;
using CdcService.Commands.Init;
using CdcService.Configuration;
using CdcService.Plugins;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed partial class InitTests
{
    private static readonly PipelineNames First = new("shop", "cdc", "cdc", ".cdc");

    [Fact]
    public void Every_type_has_a_valid_entry_with_its_hints_off_and_on()
    {
        var sinks = PluginLoader.BuiltIn.ConvertAll(type => StarterSink.Of(type, First));
        var text = StarterFile.Text(First, "\"host=localhost\"", ["public.*"], sinks);
        var withHints = Hint().Replace(text, "$1");

        Assert.Contains("COPY_DATABASE_URL", Assert.Single(Check(text).Skipped));
        Assert.Contains(Check(withHints).Skipped, skipped => skipped.Contains("AUDIT_KEY"));
        Assert.DoesNotContain("example.com", text);
        Assert.DoesNotContain("](", text);
    }

    [Fact]
    public void A_second_pipeline_in_a_folder_gets_files_of_its_own()
    {
        var second = new PipelineNames("shop", "cdc_2", "cdc_2", ".cdc_2");

        var paths = InitCommand.TypesNamed(["audit, SQLite", "file", "file"]).Select(type => StarterSink.Of(type, second).Settings[0].Text);

        Assert.Equal(["audit_cdc_2", "search_cdc_2.db", "changes_cdc_2.jsonl"], paths);
    }

    [Theory]
    [InlineData("redis", "redis://:hunter2@cache", "${REDIS_URL}")]
    [InlineData("redis", "redis://u:hunter2/x@cache", "${REDIS_URL}")]
    [InlineData("nats", "nats://hunter2@bus", "${NATS_URL}")]
    [InlineData("webhook", "https://localhost/in?key=hunter2", "${WEBHOOK_URL}")]
    [InlineData("postgres", "host=copy password = hunter2", "${POSTGRES_CONNECTION}")]
    [InlineData("postgres", "Host=copy;Pwd=hunter2", "${POSTGRES_CONNECTION}")]
    [InlineData("postgres", "postgres://cdc:hunter2@copy/shop", "${POSTGRES_CONNECTION}")]
    [InlineData("postgres", "postgres://cdc@copy:5433/shop?sslmode=require", "postgres://cdc@copy:5433/shop?sslmode=require")]
    [InlineData("kafka", "${BROKERS}", "${BROKERS}")]
    [InlineData("file", "a\"b ${command:x}", "a\"b $${command:x}")]
    [InlineData("opensearch", "hunter2:9200\n", "http://localhost:9200")]
    public void An_answer_stays_text_and_a_secret_is_neither_written_nor_shown(string type, string answers, string written)
    {
        var lines = new Queue<string>(answers.Split('\n'));
        using var shown = new StringWriter();
        var starter = StarterSink.Of(InitCommand.TypesNamed([type])[0], First);

        var sink = new Questions(_ => lines.Dequeue(), shown).Complete(starter);

        Assert.Equal(written, sink.Settings[0].Text);
        Assert.Empty(lines);
        Assert.DoesNotContain("hunter2", shown + StarterFile.Entry(sink));
    }

    [Fact]
    public async Task The_file_for_the_three_uses_runs_as_it_is_written()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'anvil')");
        using var kafka = KafkaCluster.StandIn(brokers: 1);
        using var topic = await TopicReader.CreateAsync(kafka, partitions: 1, "cdc.public.items");
        rig.Cdc.Environment["CDC_SOURCE__SLOT"] = rig.Slot;
        rig.Cdc.Environment["CDC_SINKS__KAFKA__BOOTSTRAPSERVERS"] = kafka.BootstrapServers;

        var refused = await rig.Cdc.RunAsync("init", "--sink", "postgres://u:hunter2@localhost/d");
        var written = await rig.Cdc.RunAsync("init", rig.Db.Url, "--sink", "kafka", "--sink", "audit", "--sink", "sqlite");
        await rig.Cdc.CatchUpAsync();

        Assert.Equal((2, 0), (refused.Code, written.Code));
        Assert.DoesNotContain("hunter2", refused.Errors);
        Assert.Single(await topic.ReadToEndAsync());
        Assert.Contains(rig.AuditRecords(), record => record.Contains("anvil"));
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Fact]
    public async Task On_a_terminal_it_asks_again_after_a_mistake_and_echoes_no_password()
    {
        using var cdc = new CdcProgram();
        using var terminal = new Terminal(cdc, "cdc init");
        var address = $"127.0.0.1:{PostgresServer.FreePort()}";

        await terminal.AnswerAsync("connection [${DATABASE_URL}]: ", $"postgres://app:hunter2@{address}/shop\r");
        await terminal.AnswerAsync("sinks [file]: ", "sqlit\r");
        await terminal.AnswerAsync("sinks [file]: ", "sqlite rediz\x7fs\r");
        await terminal.AnswerAsync("sqlite path [search.db]: ", "\r");
        await terminal.AnswerAsync("redis url [redis://localhost:6379]: ", "redis://:hunter2@localhost\r");

        Assert.Equal(0, await terminal.ExitAsync());
        var text = await File.ReadAllTextAsync(cdc.ConfigPath);
        Assert.Contains("The nearest is \"sqlite\"", terminal.Screen);
        Assert.Contains("Set REDIS_URL in the environment", terminal.Screen);
        Assert.Contains($"\"postgres://app@{address}/shop\"", text);
        Assert.Contains("\"path\": \"search.db\"", text);
        Assert.DoesNotContain("hunter2", terminal.Screen + text);
    }

    [Fact]
    public async Task A_connection_alone_is_a_whole_command_on_a_terminal_too()
    {
        using var cdc = new CdcProgram();
        using var terminal = new Terminal(cdc, $"cdc init postgres://app@127.0.0.1:{PostgresServer.FreePort()}/shop");

        Assert.Equal(0, await terminal.ExitAsync());
        Assert.Contains("\"name\": \"copy\"", File.ReadAllText(cdc.ConfigPath));
    }

    [Theory]
    [InlineData("postgres://me:")]
    [InlineData("postgres://me@corp.com:")]
    public void What_is_typed_after_a_user_and_a_colon_is_hidden(string typed) => Assert.True(TypedSecrets.MayFollow(typed));

    [Fact]
    public async Task Ctrl_D_writes_nothing_and_yes_asks_nothing()
    {
        using var cdc = new CdcProgram();
        using var terminal = new Terminal(cdc, "cdc init --config left.json || cdc init --yes");

        await terminal.AnswerAsync("connection [", "\x04");

        Assert.Equal(0, await terminal.ExitAsync());
        Assert.False(File.Exists(cdc.Directory["left.json"]));
        Assert.Contains("{ \"name\": \"copy\", \"type\": \"file\", \"path\": \"changes.jsonl\" }", File.ReadAllText(cdc.ConfigPath));
    }

    private static ConfigCheck Check(string text) => ConfigCheck.Run(Node.Parse(text, "cdc.json"), "cdc.json");

    [GeneratedRegex("""// ("\w+": "[^"]*",)$""", RegexOptions.Multiline)]
    private static partial Regex Hint();
}
