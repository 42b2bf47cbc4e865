namespace CdcService.Telemetry;

/// <summary>A colour or style of text. The values are the codes in the terminal's escape sequences.</summary>
internal enum Colour
{
    Bold = 1,
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

internal static class TerminalText
{
    private static readonly bool HasColours = !Console.IsOutputRedirected
        && string.IsNullOrEmpty(Environment.GetEnvironmentVariable("NO_COLOR"))
        && Environment.GetEnvironmentVariable("TERM") != "dumb";

    /// <summary>
    /// A name or a value can hold a line break, an escape sequence or a change of text direction. Such characters are
    /// written in the form <c>\u001B</c>, so that they cannot forge a line or control the terminal.
    /// </summary>
    public static string Escape(string text)
    {
        if (!text.Any(Steers))
            return text;
        return string.Concat(text.Select(c => Steers(c) ? $"\\u{(int)c:X4}" : c.ToString()));
    }

    /// <summary>Escapes a text, and colours it if standard output shows colours.</summary>
    public static string Paint(string text, Colour colour) => HasColours ? $"\e[{(int)colour}m{Escape(text)}\e[0m" : Escape(text);

    private static bool Steers(char c) => char.IsControl(c) || c is (>= '\u2028' and <= '\u202E') or (>= '\u2066' and <= '\u2069');
}
