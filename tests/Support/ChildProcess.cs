using System.Diagnostics;
using System.Runtime.InteropServices;
using System.Text;

namespace CdcService.Support;

public enum PosixSignalNumber
{
    Interrupt = 2,
    Kill = 9,
    Terminate = 15,

    // These two have Linux's numbers.
    Continue = 18,
    Stop = 19,
}

/// <summary>A process whose output is collected, and that does not outlive its owner.</summary>
public sealed partial class ChildProcess : IDisposable
{
    private readonly Process _process;
    private readonly StringBuilder _output = new();
    private readonly StringBuilder _errors = new();
    private readonly Task _collecting;

    public ChildProcess(string program, IEnumerable<string> arguments, Action<ProcessStartInfo>? configure = null)
    {
        var start = new ProcessStartInfo(program, arguments)
        {
            RedirectStandardOutput = true,
            RedirectStandardError = true,
            RedirectStandardInput = true,
        };
        configure?.Invoke(start);
        lock (Starting)
            _process = Process.Start(start)!;
        _process.StandardInput.Close();
        _collecting = Task.WhenAll(Collect(_process.StandardOutput, _output), Collect(_process.StandardError, _errors));
    }

    /// <summary>This lock is held while a child starts, because during that time the child has copies of this process's sockets.</summary>
    public static Lock Starting { get; } = new();

    /// <summary>
    /// Whether disposal kills the process's descendants too. Set it for a wrapper whose child would outlive it, as happens
    /// under nohup, where the hang-up signal is ignored.
    /// </summary>
    public bool EndsWithDescendants { get; init; }

    public int Id => _process.Id;

    public bool HasExited => _process.HasExited;

    public string Output => Read(_output);

    public string Errors => Read(_errors);

    /// <summary>Runs a program that must succeed, and returns its output.</summary>
    public static async Task<string> RunAsync(string program, IEnumerable<string> arguments, Action<ProcessStartInfo>? configure = null)
    {
        using var child = new ChildProcess(program, arguments, configure);
        return await child.SucceedAsync(TimeSpan.FromMinutes(15));
    }

    public void Send(PosixSignalNumber signal)
    {
        var number = signal switch
        {
            PosixSignalNumber.Continue when OperatingSystem.IsMacOS() => 19,
            PosixSignalNumber.Stop when OperatingSystem.IsMacOS() => 17,
            _ => (int)signal,
        };
        _ = Kill(Id, number);
    }

    public async Task<int> ExitAsync(TimeSpan? deadline = null)
    {
        try
        {
            await Task.WhenAll(_process.WaitForExitAsync(), _collecting).WaitAsync(deadline ?? Wait.Deadline);
            return _process.ExitCode;
        }
        catch (TimeoutException)
        {
            throw new TimeoutException($"{_process.StartInfo.FileName} did not exit:\n{Errors}");
        }
    }

    public async Task<string> SucceedAsync(TimeSpan? deadline = null)
    {
        var code = await ExitAsync(deadline);
        if (code != 0)
            throw new InvalidOperationException($"{_process.StartInfo.FileName} exited with {code}:\n{Errors}{Output}");
        return Output;
    }

    /// <summary>Waits for a text on standard error, and fails at once if the process ends without it.</summary>
    public async Task LoggedAsync(string text)
    {
        await Wait.Until(() => _collecting.IsCompleted || Errors.Contains(text), $"\"{text}\" in the log");
        if (!Errors.Contains(text))
            throw new InvalidOperationException($"The process ended without logging \"{text}\":\n{Errors}");
    }

    public void Dispose()
    {
        _process.Kill(EndsWithDescendants);
        _process.WaitForExit();
        _process.Dispose();
    }

    private static string Read(StringBuilder text)
    {
        lock (text)
            return text.ToString();
    }

    private static async Task Collect(StreamReader reader, StringBuilder text)
    {
        var buffer = new char[16384];
        while (await reader.ReadAsync(buffer) is > 0 and var count)
        {
            lock (text)
                text.Append(buffer, 0, count);
        }
    }

    [LibraryImport("libc", EntryPoint = "kill")]
    private static partial int Kill(int pid, int signal);
}
