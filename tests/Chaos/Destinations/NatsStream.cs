using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>A JetStream stream on one server.</summary>
internal sealed class NatsStream(NatsServer server) : IDestination
{
    private readonly Checker _checker = new(isRuled: false) { IsOnce = true, StartsOverAtGap = true };

    public string Name => "nats";

    public static async Task<IDestination?> StartAsync() => new NatsStream(await NatsServer.StartAsync());

    public object Sink(object rules) => new { name = Name, type = "nats", url = server.Url };

    public async Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap)
    {
        var messages = await server.ReadAsync();
        return await _checker.ViolationsAsync(source, messages.Select(message => message.Body), hadGap);
    }

    public async Task CrashAsync(Func<Task> whileDown)
    {
        await server.StopAsync(PosixSignalNumber.Kill);
        await whileDown();
        await server.StartAgainAsync();
    }

    public ValueTask DisposeAsync() => server.DisposeAsync();
}
