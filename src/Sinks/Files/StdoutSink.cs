using System.Runtime.InteropServices;
using CdcService.Replication;

namespace CdcService.Sinks.Files;

/// <summary>Writes events to standard output as JSON Lines, and acknowledges them once the operating system has taken them.</summary>
internal sealed partial class StdoutSink(Stream output, ChangeFormat format) : ISink
{
    private readonly LineWriter _lines = new(format);

    public static SinkRegistration Register(string name, ChangeFormat format) => new(name, _ => new(new StdoutSink(Console.OpenStandardOutput(), format)));

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // A reader that has stopped blocks the write, and must not block a stop too.
        await Task.Run(() => _lines.Write(batch, output), cancellationToken).WaitAsync(cancellationToken);
        return HasLostReader() ? throw new SinkException("Standard output was closed by its reader.") : Acknowledgement.Now;
    }

    public ValueTask DisposeAsync() => default;

    // The console stream reports a write to a broken pipe as a success, which would acknowledge events that went nowhere.
    private static bool HasLostReader()
    {
        const short Error = 8, HangUp = 16;
        var stdout = new PollDescriptor { Descriptor = 1, Events = 4 };
        return !OperatingSystem.IsWindows() && Poll(ref stdout, 1, 0) > 0 && (stdout.Returned & (Error | HangUp)) != 0;
    }

    [LibraryImport("libc", EntryPoint = "poll")]
    private static partial int Poll(ref PollDescriptor descriptor, nuint count, int timeout);

    [StructLayout(LayoutKind.Sequential)]
    private struct PollDescriptor
    {
        public int Descriptor;
        public short Events;
        public short Returned;
    }
}
