using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Chooses a record's partition by the hash of some of its envelope's fields.</summary>
internal sealed class PartitionRouting : ITransform
{
    private readonly string[][] _paths;
    private readonly int _partitions;
    private readonly bool _usesMurmur;

    public PartitionRouting(TransformProperties properties)
    {
        var paths = properties.RequiredList("partition.payload.fields");
        _paths = Array.ConvertAll(paths, path => path.Split('.', StringSplitOptions.TrimEntries));
        if (!int.TryParse(properties.Required("partition.topic.num"), out _partitions) || _partitions < 1)
            throw properties.Invalid("partition.topic.num", "must be a number above zero");
        _usesMurmur = properties.Choice("partition.hash.function", "java", "murmur") == "murmur";
    }

    public bool Apply(ConnectRecord record)
    {
        if (record.Envelope is not { } envelope || envelope.Member("op").Text == "t")
            return true;
        var values = _paths.Select(path => Find(path, envelope)).OfType<ConnectValue>().ToList();
        if (values.Count == 0)
            return true;
        var sum = values.Aggregate(0, (total, value) => total + (_usesMurmur ? JavaHashes.Murmur(value) : JavaHashes.HashCode(value)));
        record.Partition = (sum & int.MaxValue) % int.MaxValue % _partitions;
        return true;
    }

    /// <summary>Null if the field is missing or null. The name <c>change</c> stands for the row that the operation has.</summary>
    private static ConnectValue? Find(string[] path, ConnectValue envelope)
    {
        var row = envelope.Member("op").Text == "d" ? "before" : "after";
        var value = envelope;
        foreach (var (index, name) in path.Index())
        {
            value = value[name == "change" && index < path.Length - 1 ? row : name]?.OrDefault;
            if (value is null or { IsNull: true })
                return null;
        }

        return value;
    }
}
