using System.Buffers;
using System.Text;
using CdcService.Replication;

namespace CdcService.Telemetry;

/// <summary>
/// Writes a change as one line for a person to read. A changed column shows its old and new value, if the server sent the old one.
/// </summary>
internal sealed class TerminalFormat : ChangeFormat
{
    private const int LongestValue = 120;

    public override void Write(Change change, IBufferWriter<byte> output)
    {
        var colour = change.Operation switch
        {
            Operation.Insert => Colour.Green,
            Operation.Update => Colour.Yellow,
            Operation.Delete or Operation.Truncate => Colour.Red,
            _ => Colour.Cyan,
        };
        var time = change.Transaction?.CommittedAt ?? DateTime.UtcNow;
        List<string> parts =
        [
            TerminalText.Paint($"{time.ToLocalTime():HH:mm:ss.fff}", Colour.Faint),
            TerminalText.Paint($"{change.Operation.ToString().ToUpperInvariant(),-8}", colour),
            TerminalText.Paint(change.Table?.ToString() ?? change.MessagePrefix!, Colour.Bold),
        ];
        if ((change.After ?? change.Before) is { } row)
        {
            var oldRow = change.Operation == Operation.Update ? change.Before : null;
            parts.AddRange(row.Select(value => Describe(value, oldRow?[value.Column.Name])));
        }

        if (change.Operation == Operation.Message)
            parts.Add(TerminalText.Escape(Brief(change.MessageContent)));
        if (!change.Context.IsEmpty)
            parts.Add(TerminalText.Paint($"by {Brief(change.Context)}", Colour.Faint));
        Encoding.UTF8.GetBytes(string.Join(' ', parts), output);
    }

    private static string Describe(Value value, Value? old)
    {
        if (old is { Kind: ValueKind.Present or ValueKind.Null } before && HasChanged(before, value))
            return TerminalText.Paint($"{value.Column}={TextOf(before)}→{TextOf(value)}", Colour.Yellow);
        return TerminalText.Paint($"{value.Column}=", Colour.Faint) + TerminalText.Escape(TextOf(value));
    }

    private static bool HasChanged(Value before, Value after) =>
        after.Kind != ValueKind.Unchanged && (before.Kind != after.Kind || !before.Text.SequenceEqual(after.Text));

    private static string TextOf(Value value) => value.Kind switch
    {
        ValueKind.Null => "NULL",
        ValueKind.Present => QuoteIfAmbiguous(Brief(value.Text)),
        _ => $"({value.Kind.ToString().ToLowerInvariant()})",
    };

    private static string QuoteIfAmbiguous(string text) => text is "" or "NULL" || text.Contains(' ') ? $"'{text}'" : text;

    private static string Brief(ReadOnlySpan<byte> text)
    {
        if (text.Length <= LongestValue)
            return Encoding.UTF8.GetString(text);

        // A cut in the middle of a character decodes as the replacement character.
        var start = Encoding.UTF8.GetString(text[..LongestValue]).TrimEnd('\uFFFD');
        return $"{start}…({text.Length:N0} bytes)";
    }
}
