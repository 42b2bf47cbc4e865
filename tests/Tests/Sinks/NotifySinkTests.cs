using System.Text.Json.Nodes;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class NotifySinkTests
{
    [Fact]
    public async Task A_listener_gets_each_change_and_past_the_payload_limit_the_key_alone()
    {
        var longName = new string('t', 62);
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table {longName} (id text primary key)");
        rig.ConfigureProgram(new { type = "notify" });
        await rig.Cdc.CatchUpAsync();
        await using var listener = await rig.Db.OpenAsync();
        var heard = new List<string>();
        listener.Notification += (_, notice) => heard.Add(JsonNode.Parse(notice.Payload) is { } change
            ? $"{notice.Channel[..5]} {change["key"]?["id"]} {change["after"]?["note"]} {change["keyOnly"]}"
            : "");
        await listener.RunAsync($"listen items_changes; listen {longName}_changes");
        await rig.Db.ExecuteAsync(
            "insert into items values (1, 'it''s'), (2, repeat('é', 4000))",
            $"insert into {longName} values (repeat('k', 9000))");

        await rig.Cdc.CatchUpAsync();

        while (heard.Count < 3)
            await listener.WaitAsync().InTime();
        Assert.Equal(["items 1 it's ", "items 2  true", "ttttt   true"], heard);
    }

    [Fact]
    public async Task Equal_payloads_all_arrive_and_a_large_event_leaves_the_others_of_its_change_whole()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        var debezium = new { schemas = false, transactions = true, flatten = new { } };
        rig.ConfigureProgram(new { type = "notify", format = "debezium", debezium });
        await rig.Cdc.CatchUpAsync();
        await using var listener = await rig.Db.OpenAsync();
        var heard = new List<string?>();
        listener.Notification += (_, notice) =>
            heard.Add(JsonNode.Parse(notice.Payload) is { } value ? $"{value["status"]}{value["note"]}{value["keyOnly"]}" : null);
        await listener.RunAsync("listen items_changes");

        await rig.Db.ExecuteAsync(
            "update items set note = 'a'; update items set note = 'b'; update items set note = 'a'; "
            + "update items set note = repeat('x', 9000)");
        await rig.Cdc.CatchUpAsync();
        while (!heard.Contains("END"))
            await listener.WaitAsync().InTime();

        Assert.Equal(["BEGIN", "a", "b", "a", "true", "END"], heard);
    }
}
