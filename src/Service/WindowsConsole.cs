using System.Runtime.InteropServices;
using System.Runtime.Versioning;
using System.Text;

namespace CdcService;

/// <summary>Makes a Windows console behave as terminals do elsewhere.</summary>
[SupportedOSPlatform("windows")]
internal static class WindowsConsole
{
    private const int StandardOutput = -11;
    private const int StandardError = -12;
    private const uint EscapeSequences = 4; // ENABLE_VIRTUAL_TERMINAL_PROCESSING

    public static void Prepare()
    {
        // The default code page would turn other scripts' letters into question marks, in JSON that goes to a file too.
        var utf8 = new UTF8Encoding(encoderShouldEmitUTF8Identifier: false);
        try
        {
            Console.OutputEncoding = utf8;
        }
        catch (IOException)
        {
            // A service has no console whose code page could be set.
            Console.SetOut(new StreamWriter(Console.OpenStandardOutput(), utf8) { AutoFlush = true });
            Console.SetError(new StreamWriter(Console.OpenStandardError(), utf8) { AutoFlush = true });
        }

        EnableColours(StandardOutput);
        EnableColours(StandardError);
    }

    private static void EnableColours(int stream)
    {
        // The first call fails for a stream that is redirected, which gets no colours anyway.
        var handle = GetStdHandle(stream);
        if (GetConsoleMode(handle, out var mode) != 0)
            _ = SetConsoleMode(handle, mode | EscapeSequences);
    }

    [DllImport("kernel32.dll")]
    private static extern nint GetStdHandle(int stream);

    [DllImport("kernel32.dll")]
    private static extern int GetConsoleMode(nint console, out uint mode);

    [DllImport("kernel32.dll")]
    private static extern int SetConsoleMode(nint console, uint mode);
}
