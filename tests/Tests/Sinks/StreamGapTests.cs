using CdcService.Chaos;
using CdcService.Sinks;
using CdcService.Sinks.Nats;
using CdcService.Sinks.Redis;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class StreamGapTests
{
    [Fact]
    public async Task After_a_lost_slot_Redis_and_NATS_record_the_gap_and_then_get_every_row()
    {
        using var redis = await RedisServer.StartAsync();
        await using var nats = await NatsServer.StartAsync();
        await using var rig = await Rig.CreateAsync(schema: "");
        var bank = new Bank(rig.Db);
        await bank.CreateAsync();
        rig.Use(
            RedisSink.Register("redis", new() { Url = redis.Url, Format = new JsonFormat(), Stream = "all", MessageStream = "all" }),
            NatsSink.Register("nats", new() { Url = nats.Url, Format = new JsonFormat() }));
        await rig.CaptureAsync("insert into transfers (note) values ('deleted in the gap')");
        await rig.DropSlotAsync();
        await rig.Db.ExecuteAsync("delete from transfers");
        await bank.MarkAsync();

        await rig.FailsAsync(CdcErrorKind.Gap, "slot");
        await rig.ResyncAsync();
        await rig.CatchUpAsync();

        var messages = await nats.ReadAsync();
        Assert.EndsWith($"~{Bank.Accounts + 1}", messages[^1].Id);
        foreach (var events in new[] { await redis.EventsAsync("cdc:all"), messages.ConvertAll(message => message.Body) })
        {
            Assert.Single(events, line => line.Contains("cdc.gap"));
            Assert.Empty(await new Checker(isRuled: false) { StartsOverAtGap = true }.ViolationsAsync(rig.Db, events, hadGap: true));
            Assert.NotEmpty(await new Checker(isRuled: false).ViolationsAsync(rig.Db, events, hadGap: true));
        }
    }
}
