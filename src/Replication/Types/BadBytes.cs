using System.Buffers;
using System.Text.RegularExpressions;

namespace CdcService.Replication.Types;

/// <summary>
/// A byte that is no character in the database's encoding is carried as two Unicode noncharacters, one for each half. So all text
/// inside cdc is valid UTF-8, and a name or key with such a byte can be sent back to the server. No sink gets one.
/// </summary>
internal static partial class BadBytes
{
    private const char High = '\uFDD0', Low = '\uFDE0';

    public static void Write(byte bad, IBufferWriter<byte> utf8) => utf8.Write<byte>([0xEF, 0xB7, (byte)(0x90 + (bad >> 4)), 0xEF, 0xB7, (byte)(0xA0 + (bad & 15))]);

    /// <summary>The byte that a text starts with, if it starts with one.</summary>
    public static byte? Read(ReadOnlySpan<char> text) =>
        text is [>= High and < Low and var high, >= Low and <= '\uFDEF' and var low, ..] ? (byte)(((high - High) << 4) | (low - Low)) : null;

    public static bool AreIn(string text) => text.AsSpan().ContainsAnyInRange(High, '\uFDEF');

    public static bool AreIn(ReadOnlySpan<byte> utf8)
    {
        while (utf8.IndexOf((ReadOnlySpan<byte>)[0xEF, 0xB7]) is >= 0 and var index)
        {
            utf8 = utf8[(index + 2)..];
            if (utf8 is [>= 0x90 and <= 0xAF, ..])
                return true;
        }

        return false;
    }

    /// <summary>The text for a person, with each such byte written as <c>\xE9</c>.</summary>
    public static string Show(string text) => Pair().Replace(text, pair => $"\\x{Read(pair.ValueSpan):X2}");

    /// <summary>The text with the replacement character for each such byte.</summary>
    public static string Replace(string text) => Pair().Replace(text, "\uFFFD");

    /// <summary>Why no event of a table can be written. Null if its names are all text.</summary>
    public static string? WhyNamesAreUnreadable(string schema, string table, IEnumerable<string> columns) =>
        columns.Append(schema).Append(table).FirstOrDefault(AreIn) is { } name
            ? Show($"The name \"{name}\" in {schema}.{table} has a byte that is no character in the database's encoding. Rename it.")
            : null;

    [GeneratedRegex("[\uFDD0-\uFDDF][\uFDE0-\uFDEF]")]
    private static partial Regex Pair();
}
