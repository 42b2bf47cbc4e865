using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Storage;

/// <summary>This instance no longer holds the state, so another may be running. It must stop at once and wait for its turn.</summary>
internal sealed class LeaseLostException(string message, Exception? innerException = null)
    : CdcException(CdcErrorKind.Failure, message, innerException);

/// <summary>
/// Stores versioned JSON documents, and replaces each atomically. One instance at a time holds the state, but anyone
/// may read the documents and post requests.
/// </summary>
internal abstract class StateStore : IAsyncDisposable
{
    /// <summary>The format version of a document, unless its reader knows a later one.</summary>
    public const int FirstVersion = 1;

    /// <summary>Whether saving writes WAL, which may be the source's.</summary>
    public abstract bool IsInDatabase { get; }

    /// <summary>Says when the instance that holds the state may send changes.</summary>
    public virtual Lease Lease { get; } = new();

    /// <summary>Tries to take hold of the state. Returns false while another instance holds it.</summary>
    public abstract Task<bool> TryAcquireAsync(CancellationToken cancellationToken);

    /// <summary>Keeps holding the state, and throws <see cref="LeaseLostException"/> when that is in doubt.</summary>
    public virtual Task HoldAsync(CancellationToken cancellationToken) => Task.Delay(Timeout.Infinite, cancellationToken);

    /// <summary>Takes hold of the state, and stands by for as long as another instance holds it.</summary>
    /// <param name="logger">Logs the wait.</param>
    /// <param name="reached">Runs once the store has answered.</param>
    /// <param name="waits">Runs if another instance holds the state.</param>
    /// <param name="cancellationToken">Ends the wait.</param>
    public async Task AcquireAsync(ILogger logger, Action reached, Action waits, CancellationToken cancellationToken)
    {
        var isAcquired = await TryAcquireAsync(cancellationToken);
        reached();
        if (isAcquired)
            return;
        waits();
        logger.StandingBy(ToString()!);
        do
            await Task.Delay(TimeSpan.FromMilliseconds(500), cancellationToken);
        while (!await TryAcquireAsync(cancellationToken));
        logger.TakingOver();
    }

    public Task<T?> LoadAsync<T>(string name, JsonTypeInfo<T> type, bool skipsDamaged = false)
        where T : class => LoadAsync(name, (bytes, _) => JsonSerializer.Deserialize(bytes, type), FirstVersion, skipsDamaged);

    /// <summary>
    /// Loads a document, or returns null if there is none. <paramref name="parse"/> gets its bytes and its format's
    /// version, which may be up to <paramref name="newest"/>.
    /// </summary>
    public async Task<T?> LoadAsync<T>(string name, Func<byte[], int, T?> parse, int newest, bool skipsDamaged)
        where T : class
    {
        if (await ReadAsync(name) is not { } bytes)
            return null;
        try
        {
            using var document = JsonDocument.Parse(bytes);
            var version = document.RootElement.GetProperty("version").GetInt32();
            if (version < 1)
                throw new JsonException("Its version is below 1.");
            if (version > newest)
            {
                throw new CdcException(
                    CdcErrorKind.Failure,
                    $"\"{name}\" in {this} has format version {version}, and this cdc reads version {newest}. Upgrade cdc.");
            }

            return parse(bytes, version);
        }
        catch (Exception e) when (
            e is JsonException or FormatException or KeyNotFoundException or InvalidOperationException or ArgumentException)
        {
            if (skipsDamaged)
                return null;
            throw new CdcException(
                CdcErrorKind.Failure,
                $"\"{name}\" in {this} is damaged: {e.Message.TrimEnd('.')}. Restore it, or delete it to go on without what it held.",
                e);
        }
    }

    /// <summary>Saves a document. Only the instance that holds the state may do so, unless the document is a request.</summary>
    public Task SaveAsync<T>(string name, T document, JsonTypeInfo<T> type) =>
        WriteAsync(name, JsonSerializer.SerializeToUtf8Bytes(document, type));

    /// <summary>Saves a document that is serialized already. Only the instance that holds the state may do so.</summary>
    public Task SaveAsync(string name, byte[] json) => WriteAsync(name, json);

    /// <summary>Removes the documents, and whatever the store has made to keep them. The store cannot be used afterwards.</summary>
    public virtual async Task EraseAsync(IEnumerable<string> documents)
    {
        foreach (var name in documents)
            await DeleteAsync(name);
    }

    /// <summary>The names of the documents that begin with a prefix.</summary>
    public abstract Task<List<string>> ListAsync(string prefix);

    public abstract Task DeleteAsync(string name);

    public abstract ValueTask DisposeAsync();

    protected abstract Task<byte[]?> ReadAsync(string name);

    protected abstract Task WriteAsync(string name, byte[] content);
}
