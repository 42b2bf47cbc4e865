using CdcService.Replication.Monitoring;
using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>The document <c>waits</c>, for <c>cdc status</c>. It exists only while the service waits for something.</summary>
/// <param name="Version">The format's version.</param>
/// <param name="SavedAt">
/// When it was saved. The service saves it again every few seconds, so an older one is from a service that was killed.
/// </param>
/// <param name="Waits">See <see cref="Monitoring.Waits"/>.</param>
internal sealed record SavedWaits(int Version, DateTime SavedAt, Trouble[] Waits)
{
    public const string Name = "waits";

    private static readonly TimeSpan Refresh = TimeSpan.FromSeconds(10);

    public static async Task<Trouble[]> LoadAsync(StateStore store)
    {
        var saved = await store.LoadAsync(Name, StateJson.Default.SavedWaits, skipsDamaged: true);
        return saved is not null && DateTime.UtcNow - saved.SavedAt < 3 * Refresh ? saved.Waits : [];
    }

    /// <summary>Keeps the document current until it is cancelled, and then removes it.</summary>
    public static async Task KeepAsync(StateStore store, Waits waits, CancellationToken cancellationToken)
    {
        var exists = await LoadAsync(store) is [_, ..];
        while (true)
        {
            var changed = waits.Changed.Next;
            var current = cancellationToken.IsCancellationRequested ? [] : waits.Long;
            if (current.Length > 0)
                await store.SaveAsync(Name, new SavedWaits(StateJson.Version, DateTime.UtcNow, current), StateJson.Default.SavedWaits);
            else if (exists)
                await store.DeleteAsync(Name);
            if (cancellationToken.IsCancellationRequested && current.Length == 0)
                return;
            exists = current.Length > 0;
            var timeout = exists ? Refresh : Timeout.InfiniteTimeSpan;
            await changed.WaitAsync(timeout, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }
    }
}
