using System.Collections.Concurrent;

namespace CdcService.Replication.Storage;

/// <summary>Keeps the state in memory, for a temporary slot, which ends with the process.</summary>
internal sealed class MemoryStateStore : StateStore
{
    private readonly ConcurrentDictionary<string, byte[]> _documents = new();

    public override bool IsInDatabase => false;

    public override Task<bool> TryAcquireAsync(CancellationToken cancellationToken) => Task.FromResult(true);

    public override Task DeleteAsync(string name) => Task.FromResult(_documents.TryRemove(name, out _));

    public override ValueTask DisposeAsync() => default;

    protected override Task<byte[]?> ReadAsync(string name) => Task.FromResult(_documents.GetValueOrDefault(name));

    protected override Task WriteAsync(string name, byte[] content)
    {
        _documents[name] = content;
        return Task.CompletedTask;
    }

    public override Task<List<string>> ListAsync(string prefix)
    {
        var names = _documents.Keys.Where(name => name.StartsWith(prefix, StringComparison.Ordinal));
        return Task.FromResult(names.ToList());
    }
}
