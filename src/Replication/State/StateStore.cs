using System.Text.Json;
using System.Text.Json.Serialization.Metadata;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>This instance no longer holds the state, so another may be running. It must stop at once and wait for its turn.</summary>
internal sealed class LeaseLostException(string message, Exception? innerException = null) : CdcException(CdcErrorKind.Failure, message, innerException);

/// <summary>Versioned JSON documents, each replaced atomically. One instance at a time holds them; anyone may read them and post requests.</summary>
internal abstract class StateStore : IAsyncDisposable
{
    private const string RequestPrefix = "request-";

    /// <summary>Whether saving writes WAL, which may be the source's.</summary>
    public abstract bool IsInDatabase { get; }

    /// <summary>When the holder may send.</summary>
    public virtual Lease Lease { get; } = new();

    public static StateStore For(PipelineOptions options) =>
        options.Source.IsTemporary ? new MemoryStateStore()
        : options.StateConnection is { } connection ? new PostgresStateStore(connection, options.StateTable, options.Source.Slot) { Reread = options.RereadStateConnection }
        : new DirectoryStateStore(options.StateDirectory);

    /// <summary>False while another instance holds the state.</summary>
    public abstract Task<bool> TryAcquireAsync(CancellationToken cancellationToken);

    /// <summary>Keeps holding the state, and throws <see cref="LeaseLostException"/> when that is in doubt.</summary>
    public virtual Task HoldAsync(CancellationToken cancellationToken) => Task.Delay(Timeout.Infinite, cancellationToken);

    /// <param name="logger">Is told of the wait.</param>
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
        where T : class => LoadAsync(name, (bytes, _) => JsonSerializer.Deserialize(bytes, type), skipsDamaged);

    /// <summary><paramref name="parse"/> gets the document and its format's version.</summary>
    public async Task<T?> LoadAsync<T>(string name, Func<byte[], int, T?> parse, bool skipsDamaged)
        where T : class
    {
        if (await ReadAsync(name) is not { } bytes)
            return null;
        try
        {
            using var document = JsonDocument.Parse(bytes);
            var version = document.RootElement.GetProperty("version").GetInt32();
            var newest = name is SavedBackfillState.Name or SavedCatalog.Name ? StateJson.PatchedVersion : StateJson.Version;
            if (version < 1 || version > newest)
                throw new CdcException(CdcErrorKind.Failure, $"\"{name}\" in {this} has format version {version}, and this cdc reads version {newest}. Upgrade cdc.");
            return parse(bytes, version);
        }
        catch (Exception e) when (e is JsonException or FormatException or KeyNotFoundException or InvalidOperationException or ArgumentException)
        {
            if (skipsDamaged)
                return null;
            throw new CdcException(CdcErrorKind.Failure, $"\"{name}\" in {this} is damaged: {e.Message.TrimEnd('.')}. Restore it, or delete it to go on without what it held.", e);
        }
    }

    /// <summary>Only for the instance that holds the state.</summary>
    public Task SaveAsync<T>(string name, T document, JsonTypeInfo<T> type) => WriteAsync(name, JsonSerializer.SerializeToUtf8Bytes(document, type));

    /// <summary>Only for the instance that holds the state.</summary>
    public Task SaveAsync(string name, byte[] json) => WriteAsync(name, json);

    /// <summary>Leaves a request for the instance that holds the state, or will next.</summary>
    public Task PostAsync(BackfillRequest request) =>
        WriteAsync($"{RequestPrefix}{DateTime.UtcNow.Ticks:X16}-{Random.Shared.Next():X8}", JsonSerializer.SerializeToUtf8Bytes(request, StateJson.Default.BackfillRequest));

    /// <summary>The names of the requests, oldest first.</summary>
    public async Task<List<string>> RequestsAsync() => [.. (await ListAsync(RequestPrefix)).Order(StringComparer.Ordinal)];

    public async Task<bool> HasRequestsForAsync(string sink)
    {
        foreach (var name in await RequestsAsync())
        {
            if (await LoadAsync(name, StateJson.Default.BackfillRequest) is { } request && (request.Sink ?? sink) == sink)
                return true;
        }

        return false;
    }

    /// <summary>Removes all documents. The store is of no more use afterwards.</summary>
    public virtual async Task EraseAsync()
    {
        foreach (var name in (string[])[.. await RequestsAsync(), SavedPatch.NameFor(SavedBackfillState.Name), SavedBackfillState.Name, SavedPatch.NameFor(SavedCatalog.Name), SavedCatalog.Name, SavedWaits.Name, SavedState.Name, SavedIdentity.Name])
            await DeleteAsync(name);
    }

    /// <summary>A store that only reads, and creates nothing.</summary>
    public static StateStore ToRead(PipelineOptions options) =>
        options.StateConnection is { } connection ? new PostgresStateStore(connection, options.StateTable, options.Source.Slot) { Creates = false } : For(options);

    public abstract Task DeleteAsync(string name);

    public abstract ValueTask DisposeAsync();

    protected abstract Task<byte[]?> ReadAsync(string name);

    protected abstract Task WriteAsync(string name, byte[] content);

    protected abstract Task<List<string>> ListAsync(string prefix);
}
