using CdcService.Replication.Transactions;

namespace CdcService.Replication.ReadBack;

/// <summary>Keeps observations on disk, and gives them back in groups that fit in memory, with all of one key's in one group and in order.</summary>
internal sealed class ObservationLog(SpoolSpace space, long groupBytes = 2 * 1024 * 1024) : IDisposable
{
    private const int BufferBudget = 8 * 1024 * 1024;

    private readonly BinaryWriter _log = new(new FileStream(space.CreateFile(), FileAccess.ReadWrite, 128 * 1024));

    // A row that changes its key takes its unchanged columns along, so the keys of such rows share a group.
    private readonly HashSet<int> _moved = [];

    public void Add(in Observation observation)
    {
        lock (_log)
        {
            if (observation is { Kind: ObservationKind.Stored, Text: { } oldKey })
                _moved.UnionWith([HashCode.Combine(observation.Table, observation.Key), HashCode.Combine(observation.Table, oldKey)]);
            observation.Write(_log);
        }
    }

    public IEnumerable<IEnumerable<Observation>> Groups()
    {
        var count = (int)(_log.BaseStream.Length / groupBytes) + 1;
        var blockSize = Math.Max(2048, BufferBudget / count / 2);
        var groups = Enumerable.Range(0, count + 1).Select(_ => (Open: new BinaryWriter(new MemoryStream()), Blocks: new List<(long Offset, int Length)>())).ToArray();
        using var blocks = new FileStream(space.CreateFile(), FileAccess.ReadWrite, bufferSize: 0);
        foreach (var observation in Read(_log.BaseStream))
        {
            var hash = HashCode.Combine(observation.Table, observation.Key);
            var (open, written) = groups[_moved.Contains(hash) ? count : (int)((uint)hash % count)];
            observation.Write(open);
            if (open.BaseStream is not MemoryStream block || block.Length < blockSize)
                continue;
            written.Add((blocks.Position, (int)block.Length));
            block.WriteTo(blocks);
            block.SetLength(0);
        }

        foreach (var (open, written) in groups)
            yield return written.SelectMany(block => Read(Load(blocks, block.Offset, block.Length))).Concat(Read(open.BaseStream));
    }

    public void Dispose() => _log.Dispose();

    private static MemoryStream Load(FileStream file, long offset, int length)
    {
        var bytes = new byte[length];
        file.Position = offset;
        file.ReadExactly(bytes);
        return new MemoryStream(bytes);
    }

    private static IEnumerable<Observation> Read(Stream stream)
    {
        var (reader, length) = (new BinaryReader(stream), stream.Length);
        for (stream.Position = 0; stream.Position < length;)
            yield return Observation.Read(reader);
    }
}
