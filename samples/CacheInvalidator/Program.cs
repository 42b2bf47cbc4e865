// Evicts a product from a memory cache whenever its row changes, whoever changed it.
// usage: CacheInvalidator CONNECTION
using CdcService.Hosting;
using CdcService.Replication;
using Microsoft.Extensions.Caching.Memory;

var builder = Host.CreateApplicationBuilder();
builder.Services.AddMemoryCache();
var cdc = builder.Services.AddCdc(args[0]).OnChange<Product>("products", (change, services, _) =>
{
    var cache = (MemoryCache)services.GetRequiredService<IMemoryCache>();
    if (change.Operation == Operation.Truncate)
        cache.Clear();
    foreach (var key in new[] { change.OldKey, change.Key }.OfType<Product>())
    {
        cache.Remove($"product:{key.Id}");
        Console.WriteLine($"Evicted product {key.Id}, now {change.After?.ToString() ?? "gone"}");
    }

    return Task.CompletedTask;
});

// An empty cache has no use for the rows that exist already.
cdc.Options.Source.Snapshot = SnapshotMode.Never;

// If a product were evicted before queries see its change, a reader could put the old row back.
cdc.WaitUntilVisible();
await builder.Build().RunAsync();

internal sealed record Product(int Id, string? Name, decimal? UnitPrice);
