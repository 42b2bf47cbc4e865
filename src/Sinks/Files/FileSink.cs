using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks;

/// <summary>Appends events to a JSON Lines file, and acknowledges them after fsync.</summary>
public sealed class FileSink : ISink
{
    private readonly string _path;
    private readonly ChangeFormat _format;
    private AppendedFile _file;
    private LineWriter _lines;

    /// <summary>Opens or creates the file. A last line that a crash left unfinished is removed; its event comes again.</summary>
    /// <param name="path">The file.</param>
    /// <param name="format">The default is <see cref="JsonFormat"/>.</param>
    public FileSink(string path, ChangeFormat? format = null)
    {
        (_path, _format) = (path, format ?? new JsonFormat());
        _file = new AppendedFile(LineFile.Open(path));
        _lines = new LineWriter(_file.Stream, _format);
    }

    /// <inheritdoc/>
    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // After a rotation or deletion, the open handle would take events that nobody can find.
        if (_file.IsDisturbed)
        {
            await _file.DisposeAsync();
            _file = new AppendedFile(LineFile.Open(_path));
            _lines = new LineWriter(_file.Stream, _format);
        }

        _file.Append(() => _lines.Write(batch));
        return Acknowledgement.When(_file.Durable);
    }

    /// <inheritdoc/>
    public ValueTask DisposeAsync() => _file.DisposeAsync();

    internal static Task CheckAsync(string path)
    {
        Disk.RequireWritable(path);
        return Task.CompletedTask;
    }
}
