using System.Collections.Concurrent;
using CdcService.Hosting;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Diagnostics.HealthChecks;
using Microsoft.Extensions.Hosting;

namespace CdcService.Tests;

/// <summary>A host in this process, with a pipeline on a rig's database.</summary>
internal sealed class Worker(IHost host) : IAsyncDisposable
{
    public IServiceProvider Services => host.Services;

    private Task Running => Services.GetServices<IHostedService>().OfType<BackgroundService>().Single().ExecuteTask!;

    public static async Task<Worker> StartAsync(Rig rig, Action<CdcBuilder> configure, Action<IServiceCollection>? add = null)
    {
        var builder = Host.CreateEmptyApplicationBuilder(null);
        builder.Services.AddHealthChecks().AddCdc();
        add?.Invoke(builder.Services);
        var cdc = builder.Services.AddCdc(rig.Db.Url);
        cdc.Options.Source.Slot = rig.Slot;
        cdc.Options.Source.PollInterval = rig.Options.Source.PollInterval;
        cdc.Options.StateDirectory = rig.Options.StateDirectory;
        configure(cdc);
        var host = builder.Build();
        await host.StartAsync();
        return new Worker(host);
    }

    /// <summary>A handler that keeps its changes.</summary>
    public static Func<RowChange<T>, IServiceProvider, CancellationToken, Task> Into<T>(ConcurrentQueue<RowChange<T>>? changes = null)
        where T : class => (change, _, _) =>
        {
            changes?.Enqueue(change);
            return Task.CompletedTask;
        };

    public Task<CdcException> FailureAsync() => Assert.ThrowsAnyAsync<CdcException>(() => Running.InTime());

    public async Task<HealthReportEntry> HealthAsync() =>
        (await Services.GetRequiredService<HealthCheckService>().CheckHealthAsync()).Entries["cdc"];

    public Task StreamingAsync() => Until(async () => (await HealthAsync()).Description!.Contains("Streaming"));

    public Task Until(Func<bool> condition) => Until(() => Task.FromResult(condition()));

    public Task Until(Func<Task<bool>> condition) => Wait.Until(async () =>
    {
        if (Running.IsFaulted)
            await Running;
        return await condition();
    });

    public async ValueTask DisposeAsync()
    {
        await host.StopAsync();
        host.Dispose();
    }
}
