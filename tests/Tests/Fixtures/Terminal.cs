using System.Diagnostics;
using System.Text;

namespace CdcService.Tests;

/// <summary>A shell command on a pseudo-terminal, with the program under test on its PATH, that a test can type into.</summary>
public sealed class Terminal : IDisposable
{
    private readonly Process _script;
    private readonly StringBuilder _screen = new();
    private readonly Task _reading;
    private int _seen;

    public Terminal(CdcProgram cdc, string command)
    {
        var start = new ProcessStartInfo("script", ["-qec", command, "/dev/null"])
        {
            WorkingDirectory = cdc.Directory.Root,
            RedirectStandardInput = true,
            RedirectStandardOutput = true,
        };
        start.Environment["PATH"] = $"{Path.GetDirectoryName(cdc.Executable)}:{start.Environment["PATH"]}";
        start.Environment["HOME"] = cdc.Directory.Root;
        start.Environment["TERM"] = "xterm";
        start.Environment.Remove("DATABASE_URL");
        lock (ChildProcess.Starting)
            _script = Process.Start(start)!;
        _reading = ReadAsync();
    }

    public string Screen
    {
        get
        {
            lock (_screen)
                return _screen.ToString();
        }
    }

    /// <summary>Waits for a prompt that comes after the last one, and then types.</summary>
    public async Task AnswerAsync(string prompt, string keys)
    {
        await Wait.Until(() => _reading.IsCompleted || Screen[_seen..].Contains(prompt), prompt);
        Assert.Contains(prompt, Screen[_seen..]);
        _seen = Screen.IndexOf(prompt, _seen, StringComparison.Ordinal) + prompt.Length;
        await _script.StandardInput.WriteAsync(keys);
    }

    public async Task<int> ExitAsync()
    {
        await Task.WhenAll(_script.WaitForExitAsync(), _reading).WaitAsync(Wait.Deadline);
        return _script.ExitCode;
    }

    public void Dispose()
    {
        _script.Kill(entireProcessTree: true);
        _script.WaitForExit();
        _script.Dispose();
    }

    private async Task ReadAsync()
    {
        var buffer = new char[4096];
        while (await _script.StandardOutput.ReadAsync(buffer) is > 0 and var count)
        {
            lock (_screen)
                _screen.Append(buffer, 0, count);
        }
    }
}
