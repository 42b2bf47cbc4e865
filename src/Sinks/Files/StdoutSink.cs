using System.Runtime.InteropServices;
using CdcService.Replication;

namespace CdcService.Sinks.Files;

/// <summary>Writes events to standard output as JSON Lines, and acknowledges them once the operating system has taken them.</summary>
internal sealed partial class StdoutSink(Stream output, ChangeFormat format) : ISink
{
    private readonly LineWriter _lines = new(format);

    public static SinkRegistration Register(string name, ChangeFormat format) =>
        new(name, _ => new(new StdoutSink(Console.OpenStandardOutput(), format))) { Format = format };

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // A reader that has stopped reading blocks the write. It runs on another thread, so that the pipeline can still stop.
        await Task.Run(() => _lines.Write(batch, output), cancellationToken).WaitAsync(cancellationToken);
        if (HasLostReader())
            throw new SinkException("Standard output was closed by its reader.");
        return Acknowledgement.Now;
    }

    public ValueTask DisposeAsync() => default;

    // The console stream reports a write to a broken pipe as a success, which would acknowledge events that went nowhere.
    private static bool HasLostReader()
    {
        const short Writable = 4, Error = 8, HangUp = 16;
        var stdout = new PollDescriptor { Descriptor = 1, Events = Writable };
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
