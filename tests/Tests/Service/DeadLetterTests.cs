using System.Text.Json.Nodes;
using CdcService.Sinks;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class DeadLetterTests
{
    [Fact]
    public async Task Refused_events_become_dead_letters_and_their_replay_overwrites_nothing_newer()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table keyless (note text)");
        using var kafka = KafkaCluster.RealOrStandIn();
        var topic = $"cdc-test-{Guid.NewGuid():N}";
        using var reader = await TopicReader.CreateAsync(kafka, 1, topic);
        const string Large = "repeat('x', 6000)";
        Configure(limit: 5000);
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            $"insert into items values (1, {Large}), (2, {Large}), (3, {Large}), (4, 'small'), (5, 'small'); "
                + $"insert into keyless values ('small'), ({Large})",
            "update items set note = 'newer' where id = 2; delete from items where id = 3; "
                + $"update items set id = 6, note = {Large} where id = 5",
            $"select pg_logical_emit_message(true, 'app', {Large})");

        await rig.Cdc.CatchUpAsync();
        var letters = Directory.GetFiles(rig.Cdc.Directory["dead/events"])
            .Order()
            .Select(path => JsonNode.Parse(File.ReadAllText(path))!)
            .ToList();
        Assert.Equal(
            ["insert 1", "insert 2", "insert 3", "insert ", "update 6", "message "],
            letters.Select(letter => $"{letter["event"]!["op"]} {letter["event"]!["key"]?["id"]}"));
        Assert.Contains("over the producer's limit", (string?)letters[0]["error"]);

        Assert.Distinct((await reader.ReadToEndAsync()).Where(record => record.Value is not null).Select(record => record.Value));

        Configure(limit: 100_000);
        Assert.Contains("6 dead letter(s)", (await rig.Cdc.RunAsync("replay", "--sink", "events")).Output);
        await rig.Cdc.CatchUpAsync();

        var events = (await reader.ReadToEndAsync()).Select(record => record.Value).OfType<string>().ToList();
        Assert.Null(await Fold.Of(events).DifferenceAsync(rig.Db, "items"));
        Assert.Null(await Fold.Of(events).DifferenceAsync(rig.Db, "keyless"));
        Assert.Single(events, line => line.Contains("\"prefix\":\"app\",\"content\":\"xxx"));
        Assert.Contains("no dead letters", (await rig.Cdc.RunAsync("replay", "--sink", "events")).Output);

        void Configure(int limit) => rig.ConfigureProgram(new
        {
            name = "events",
            type = "kafka",
            bootstrapServers = kafka.BootstrapServers,
            topic,
            messageTopic = topic,
            deadLetters = "dead",
            properties = new Dictionary<string, int> { ["message.max.bytes"] = limit },
        });
    }

    [Fact]
    public void A_dead_letter_of_format_version_1_opens_and_a_later_one_is_refused()
    {
        using var directory = new TempDirectory();
        var path = Path.Combine(Directory.CreateDirectory(directory["s"]).FullName, "a.json");
        const string Letter = """{"version":1,"sink":"s","refusedAt":"2026-01-05T09:30:00Z","error":"","keys":[["5"],["6"]],"event":"""
            + """{"schema":"public","table":"items"}}""";
        var letters = new DeadLetterDirectory(directory.Root, "s", new JsonFormat());

        File.WriteAllText(path, Letter);
        Assert.Equal(["'5", "'6"], Assert.Single(letters.Read()).Damage.Keys);
        File.WriteAllText(path, Letter.Replace("\"version\":1", "\"version\":2"));
        Assert.Contains("format version 2", Assert.Throws<CdcException>(letters.Read).Message);
    }
}
