using System.Buffers;
using System.Text;
using CdcService.Replication;

namespace CdcService.Telemetry;

/// <summary>A change as one line for a person. A changed column shows its old and new value, where the server sent the old.</summary>
internal sealed class TerminalFormat : ChangeFormat
{
    private const int LongestValue = 120;

    public override void Write(Change change, IBufferWriter<byte> output)
    {
        var colour = change.Operation switch { Operation.Insert => Colour.Green, Operation.Update => Colour.Yellow, Operation.Delete or Operation.Truncate => Colour.Red, _ => Colour.Cyan };
        List<string> parts =
        [
            TerminalText.Paint($"{(change.Transaction?.CommittedAt ?? DateTime.UtcNow).ToLocalTime():HH:mm:ss.fff}", Colour.Faint),
            TerminalText.Paint($"{change.Operation.ToString().ToUpperInvariant(),-8}", colour),
            TerminalText.Paint(change.Table?.ToString() ?? change.MessagePrefix!, Colour.Bold),
        ];
        if ((change.After ?? change.Before) is { } row)
            parts.AddRange(row.Select(value => Describe(value, change.Operation == Operation.Update ? change.Before?[value.Column.Name] : null)));
        if (change.Operation == Operation.Message)
            parts.Add(TerminalText.Escape(Brief(change.MessageContent)));
        if (!change.Context.IsEmpty)
            parts.Add(TerminalText.Paint($"by {Brief(change.Context)}", Colour.Faint));
        Encoding.UTF8.GetBytes(string.Join(' ', parts), output);
    }

    private static string Describe(Value value, Value? old) =>
        old is { Kind: ValueKind.Present or ValueKind.Null } before && value.Kind != ValueKind.Unchanged && (before.Kind != value.Kind || !before.Text.SequenceEqual(value.Text))
            ? TerminalText.Paint($"{value.Column}={TextOf(before)}→{TextOf(value)}", Colour.Yellow)
            : TerminalText.Paint($"{value.Column}=", Colour.Faint) + TerminalText.Escape(TextOf(value));

    private static string TextOf(Value value) => value.Kind switch
    {
        ValueKind.Null => "NULL",
        ValueKind.Present => Brief(value.Text) is var text && (text is "" or "NULL" || text.Contains(' ')) ? $"'{text}'" : text,
        _ => $"({value.Kind.ToString().ToLowerInvariant()})",
    };

    private static string Brief(ReadOnlySpan<byte> text) => text.Length <= LongestValue ? Encoding.UTF8.GetString(text) : $"{Encoding.UTF8.GetString(text[..LongestValue]).TrimEnd('\uFFFD')}…({text.Length:N0} bytes)";
}
