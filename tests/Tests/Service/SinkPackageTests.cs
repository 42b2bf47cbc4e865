using System.Text.Json.Nodes;

namespace CdcService.Tests;

/// <summary>The program with and without the sinks that have packages of their own.</summary>
[Trait("Suite", "Once")]
public sealed class SinkPackageTests
{
    private static readonly string[] Clients =
    [
        "CdcService.Sinks.Redis.dll", "StackExchange.Redis.dll",
        "CdcService.Sinks.Nats.dll", "NATS.Client.Core.dll", "NATS.Client.JetStream.dll",
    ];

    [Fact]
    public async Task Their_clients_are_loaded_only_for_their_sinks_which_have_every_format()
    {
        Assert.SkipUnless(OperatingSystem.IsLinux(), "The loaded files are read from /proc.");
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'a')");
        using var redis = await RedisServer.StartAsync();
        await using var nats = await NatsServer.StartAsync();

        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.ConfigureProgram();
        Assert.Empty(await LoadedClientsAsync(rig));

        var debezium = new { schemas = false, transactions = true };
        rig.ConfigureProgram(
            new { type = "redis", url = redis.Url, format = "cloudevents" },
            new { type = "nats", url = nats.Url, format = "debezium", debezium });
        Assert.Equal(Clients, await LoadedClientsAsync(rig));

        Assert.Equal("cdc.update", (string?)JsonNode.Parse((await redis.EventsAsync("cdc:public.items"))[^1])!["type"]);
        var transaction = (await nats.ReadAsync())[^3..];
        var kinds = transaction.Select(message => JsonNode.Parse(message.Body)!).Select(value => $"{value["status"]}{value["op"]}");
        Assert.Equal(["BEGIN", "u", "END"], kinds);
        Assert.Equal(["", ".1", ".2"], transaction.Select(message => message.Id.Replace(transaction[0].Id, "")));
    }

    /// <summary>Runs the program until it has delivered a change.</summary>
    private static async Task<List<string>> LoadedClientsAsync(Rig rig)
    {
        using var service = rig.Cdc.Start("run");
        await service.LoggedAsync("Streaming");
        await rig.Db.ExecuteAsync("update items set note = note || 'b'");
        await rig.SettleAsync();
        var mapped = await File.ReadAllTextAsync($"/proc/{service.Id}/maps");
        service.Send(PosixSignalNumber.Terminate);
        await service.SucceedAsync();
        return [.. Clients.Where(mapped.Contains)];
    }
}
