using System.Runtime.InteropServices;
using CdcService.Replication;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Files;

/// <summary>Writes events to standard output as JSON Lines, and acknowledges them once the operating system has taken them.</summary>
internal sealed partial class StdoutSink(Stream output, ChangeFormat format) : ISink
{
    private readonly LineWriter _lines = new(format);

    public static SinkRegistration Register(string name, ChangeFormat format) =>
        new(name, _ => new(new StdoutSink(OpenOutput(), format))) { Format = format };

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // A reader that has stopped reading blocks the write. It runs on another thread, so that the pipeline can still stop.
        var isWritten = await Task.Run(() => TryWrite(batch), cancellationToken).WaitAsync(cancellationToken);
        if (!isWritten || HasLostReader())
            throw new SinkException("Standard output was closed by its reader.");
        return Acknowledgement.Now;
    }

    public ValueTask DisposeAsync() => default;

    /// <summary>Windows has no poll for pipes, so a pipe is written as a file there, which reports a lost reader.</summary>
    private static Stream OpenOutput()
    {
        const int StandardOutput = -11, Pipe = 3;
        if (!OperatingSystem.IsWindows() || GetFileType(GetStdHandle(StandardOutput)) != Pipe)
            return Console.OpenStandardOutput();
        return new FileStream(new SafeFileHandle(GetStdHandle(StandardOutput), ownsHandle: false), FileAccess.Write, bufferSize: 0);
    }

    private bool TryWrite(ChangeBatch batch)
    {
        const int BrokenPipe = 109, PipeIsClosing = 232, NotConnected = 233;
        try
        {
            _lines.Write(batch, output);
            return true;
        }
        catch (IOException e) when (OperatingSystem.IsWindows() && (e.HResult & 0xFFFF) is BrokenPipe or PipeIsClosing or NotConnected)
        {
            return false;
        }
    }

    // The console stream reports a write to a broken pipe as a success, which would acknowledge events that went nowhere.
    private static bool HasLostReader()
    {
        const short Writable = 4, Error = 8, HangUp = 16;
        var stdout = new PollDescriptor { Descriptor = 1, Events = Writable };
        return !OperatingSystem.IsWindows() && Poll(ref stdout, 1, 0) > 0 && (stdout.Returned & (Error | HangUp)) != 0;
    }

    [LibraryImport("libc", EntryPoint = "poll")]
    private static partial int Poll(ref PollDescriptor descriptor, nuint count, int timeout);

    [LibraryImport("kernel32.dll")]
    private static partial nint GetStdHandle(int stream);

    [LibraryImport("kernel32.dll")]
    private static partial int GetFileType(nint file);

    [StructLayout(LayoutKind.Sequential)]
    private struct PollDescriptor
    {
        public int Descriptor;
        public short Events;
        public short Returned;
    }
}
