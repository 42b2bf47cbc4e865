namespace CdcService.Telemetry;

/// <summary>Standard error, with a last line that is redrawn in place while log lines scroll above it.</summary>
internal sealed class StatusLine : IDisposable
{
    private const string Erase = "\r\e[K";

    private readonly Lock _lock = new();
    private string _status = "";

    public static bool IsAvailable => !Console.IsErrorRedirected && Environment.GetEnvironmentVariable("TERM") != "dumb";

    public void WriteAbove(string line)
    {
        lock (_lock)
            Console.Error.Write($"{(_status.Length > 0 ? Erase : "")}{line}\n{_status}");
    }

    public void Show(string status)
    {
        lock (_lock)
        {
            if (status.Length == 0 && _status.Length == 0)
                return;

            // The line is cut to the terminal's width, because a line that wraps could not be erased.
            var width = Console.WindowWidth > 1 ? Console.WindowWidth - 1 : 79;
            _status = status[..Math.Min(status.Length, width)];
            Console.Error.Write(Erase + _status);
        }
    }

    public void Dispose() => Show("");
}
