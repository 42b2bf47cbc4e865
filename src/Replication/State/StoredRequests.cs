using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>The <see cref="BackfillRequest"/>s in a store. Anyone may post one, and the instance that holds the state takes it.</summary>
internal static class StoredRequests
{
    private const string Prefix = "request-";

    public static Task PostAsync(this StateStore store, BackfillRequest request)
    {
        var name = $"{Prefix}{DateTime.UtcNow.Ticks:X16}-{Random.Shared.Next():X8}";
        return store.SaveAsync(name, request, StateJson.Default.BackfillRequest);
    }

    /// <summary>The names of the requests, oldest first.</summary>
    public static async Task<List<string>> RequestsAsync(this StateStore store)
    {
        var names = await store.ListAsync(Prefix);
        return [.. names.Order(StringComparer.Ordinal)];
    }

    public static async Task<bool> HasRequestsForAsync(this StateStore store, string sink)
    {
        foreach (var name in await store.RequestsAsync())
        {
            var request = await store.LoadAsync(name, StateJson.Default.BackfillRequest);
            if (request is not null && (request.Sink is null || request.Sink == sink))
                return true;
        }

        return false;
    }
}
