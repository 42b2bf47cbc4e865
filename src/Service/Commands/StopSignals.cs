using System.Runtime.InteropServices;

namespace CdcService.Commands;

/// <summary>Makes Ctrl-C, SIGTERM and one more signal cancel a token instead of ending the process, so that a command can finish.</summary>
internal sealed class StopSignals : IDisposable
{
    private readonly CancellationTokenSource _stop = new();
    private readonly TaskCompletionSource _finished = new();
    private readonly PosixSignalRegistration[] _registrations;

    public StopSignals(PosixSignal further) => _registrations =
    [
        PosixSignalRegistration.Create(PosixSignal.SIGINT, Cancel),
        PosixSignalRegistration.Create(PosixSignal.SIGTERM, Cancel),
        PosixSignalRegistration.Create(further, Cancel),
    ];

    public CancellationToken Token => _stop.Token;

    /// <summary>The token's source is left alone, because a signal may still be in the hands of another thread.</summary>
    public void Dispose()
    {
        _finished.TrySetResult();
        Array.ForEach(_registrations, registration => registration.Dispose());
    }

    private void Cancel(PosixSignalContext context)
    {
        context.Cancel = true;
        _stop.Cancel();

        // At a shutdown, Windows ends the process as soon as this returns.
        if (OperatingSystem.IsWindows() && context.Signal == PosixSignal.SIGTERM)
            _finished.Task.Wait();
    }
}
