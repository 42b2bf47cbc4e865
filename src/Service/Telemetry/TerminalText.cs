namespace CdcService.Telemetry;

/// <summary>The values are the terminal's codes.</summary>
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
    private static readonly bool HasColours = !Console.IsOutputRedirected && string.IsNullOrEmpty(Environment.GetEnvironmentVariable("NO_COLOR")) && Environment.GetEnvironmentVariable("TERM") != "dumb";

    /// <summary>A name or a value can hold a line break, an escape sequence or a change of direction. Written as <c>\u001B</c>, it cannot forge a line or steer a terminal.</summary>
    public static string Escape(string text) => text.Any(Steers) ? string.Concat(text.Select(c => Steers(c) ? $"\\u{(int)c:X4}" : c.ToString())) : text;

    /// <summary>Escaped, and coloured where standard output shows colours.</summary>
    public static string Paint(string text, Colour colour) => HasColours ? $"\e[{(int)colour}m{Escape(text)}\e[0m" : Escape(text);

    private static bool Steers(char c) => char.IsControl(c) || c is (>= '\u2028' and <= '\u202E') or (>= '\u2066' and <= '\u2069');
}
