using CdcService.Replication.Transactions;

namespace CdcService.Replication.ReadBack;

/// <summary>
/// Keeps observations on disk, and gives them back in groups that fit in memory. All observations of one key are in the
/// same group, in the order in which they were added.
/// </summary>
internal sealed class ObservationLog(SpoolSpace space, long groupBytes = 2 * 1024 * 1024) : IDisposable
{
    private const int BufferBudget = 8 * 1024 * 1024;

    private readonly BinaryWriter _log = new(new FileStream(space.CreateFile(), FileAccess.ReadWrite, 128 * 1024));

    // The hashes of the old and new keys of rows whose key changed. Such a row takes its unchanged columns from its old
    // key, so all these keys share one extra group.
    private readonly HashSet<int> _moved = [];

    public void Add(in Observation observation)
    {
        lock (_log)
        {
            if (observation is { Kind: ObservationKind.Stored, Text: { } oldKey })
            {
                _moved.Add(HashCode.Combine(observation.Table, observation.Key));
                _moved.Add(HashCode.Combine(observation.Table, oldKey));
            }

            observation.Write(_log);
        }
    }

    public IEnumerable<IEnumerable<Observation>> Groups()
    {
        var count = (int)(_log.BaseStream.Length / groupBytes) + 1;
        var blockSize = Math.Max(2048, BufferBudget / count / 2);

        // Each group fills a block in memory, and full blocks go to one shared file. The last group is for the moved keys.
        var groups = Enumerable.Range(0, count + 1)
            .Select(_ => (Open: new BinaryWriter(new MemoryStream()), Blocks: new List<(long Offset, int Length)>()))
            .ToArray();
        using var blocks = new FileStream(space.CreateFile(), FileAccess.ReadWrite, bufferSize: 0);
        foreach (var observation in Read(_log.BaseStream))
        {
            var hash = HashCode.Combine(observation.Table, observation.Key);
            var index = _moved.Contains(hash) ? count : (int)((uint)hash % count);
            var (open, written) = groups[index];
            observation.Write(open);
            if (open.BaseStream is not MemoryStream block || block.Length < blockSize)
                continue;
            written.Add((blocks.Position, (int)block.Length));
            block.WriteTo(blocks);
            block.SetLength(0);
        }

        foreach (var (open, written) in groups)
        {
            var fromFile = written.SelectMany(block => Read(Load(blocks, block.Offset, block.Length)));
            yield return fromFile.Concat(Read(open.BaseStream));
        }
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
        var reader = new BinaryReader(stream);
        var length = stream.Length;
        stream.Position = 0;
        while (stream.Position < length)
            yield return Observation.Read(reader);
    }
}
