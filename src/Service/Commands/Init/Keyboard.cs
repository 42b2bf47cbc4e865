using System.Text;

namespace CdcService.Commands.Init;

/// <summary>Reads answers from the terminal. It echoes the keys itself, so that it can show stars for a password in a URL.</summary>
internal static class Keyboard
{
    private const char EndOfInput = '\x04';

    public static bool IsPresent => !Console.IsInputRedirected && !Console.IsErrorRedirected;

    /// <summary>Returns null if the user ends the input with Ctrl-D.</summary>
    public static string? ReadLine(string prompt)
    {
        // This call turns the terminal's own echo off, which must happen before the prompt invites the user to type.
        _ = Console.KeyAvailable;
        Console.Error.Write(prompt);
        var typed = new StringBuilder();
        while (true)
        {
            var key = Console.ReadKey(intercept: true);
            if (key.Key == ConsoleKey.Enter || key.KeyChar == EndOfInput)
            {
                Console.Error.WriteLine();
                return key.KeyChar == EndOfInput ? null : typed.ToString();
            }

            if (key.Key == ConsoleKey.Backspace && typed.Length > 0)
            {
                typed.Length--;
                Console.Error.Write("\b \b");
            }
            else if (!char.IsControl(key.KeyChar))
            {
                Console.Error.Write(TypedSecrets.MayFollow(typed.ToString()) ? '*' : key.KeyChar);
                typed.Append(key.KeyChar);
            }
        }
    }
}
