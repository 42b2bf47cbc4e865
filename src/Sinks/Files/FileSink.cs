using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks;

/// <summary>Appends events to a JSON Lines file, and acknowledges them after fsync. A last line that a crash left unfinished is removed; its event comes again.</summary>
internal sealed class FileSink(string path, ChangeFormat? format = null) : ISink
{
    private readonly LineWriter _lines = new(format ?? new JsonFormat());
    private AppendedFile _file = new(LineFile.Open(path));

    public static SinkRegistration Register(string name, string path, ChangeFormat format) => new(name, _ => new(new FileSink(path, format)))
    {
        Reader = format is JsonFormat json ? new FileSinkReader(path, json) : null,
        Check = token => Task.Run(() => Disk.RequireWritable(path), token),
    };

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // After a rotation or deletion, the open handle would take events that nobody can find.
        if (_file.IsDisturbed)
        {
            await _file.DisposeAsync();
            _file = new AppendedFile(LineFile.Open(path));
        }

        _file.Append(() => _lines.Write(batch, _file.Stream));
        return Acknowledgement.When(_file.Durable);
    }

    public ValueTask DisposeAsync() => _file.DisposeAsync();
}
