using CdcService.Replication;
using CdcService.Sinks.Files;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Appends events to a JSON Lines file, and acknowledges them after fsync. The default is <see cref="JsonFormat"/>.</summary>
    public static SinkRegistration File(string name, string path, ChangeFormat? format = null) =>
        FileSink.Register(name, path, format ?? new JsonFormat());

    /// <summary>Writes JSON Lines to standard output. The default format is <see cref="JsonFormat"/>.</summary>
    public static SinkRegistration Stdout(string name, ChangeFormat? format = null) =>
        StdoutSink.Register(name, format ?? new JsonFormat());
}
