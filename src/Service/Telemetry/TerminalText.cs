namespace CdcService.Telemetry;

internal static class TerminalText
{
    /// <summary>A table's name can hold a line break or an escape sequence. Written as <c>\u001B</c>, it cannot forge a line or steer a terminal.</summary>
    public static string Escape(string text) =>
        text.Any(char.IsControl) ? string.Concat(text.Select(c => char.IsControl(c) ? $"\\u{(int)c:X4}" : c.ToString())) : text;
}
