using System.Buffers;
using System.Text.RegularExpressions;

namespace CdcService.Replication.Types;

/// <summary>
/// Handles bytes that are not a character in the database's encoding. Each is carried as two Unicode noncharacters, one for
/// its high four bits and one for its low four. That keeps all text inside cdc valid UTF-8, and lets a name or key with such
/// a byte be sent back to the server. These noncharacters never reach a sink.
/// </summary>
internal static partial class BadBytes
{
    private const char High = '\uFDD0', Low = '\uFDE0';

    public static void Write(byte bad, IBufferWriter<byte> utf8)
    {
        // In UTF-8, High is EF B7 90 and Low is EF B7 A0.
        var high = (byte)(0x90 + (bad >> 4));
        var low = (byte)(0xA0 + (bad & 15));
        utf8.Write<byte>([0xEF, 0xB7, high, 0xEF, 0xB7, low]);
    }

    /// <summary>Decodes the bad byte at the start of a text. Returns null if the text does not start with one.</summary>
    public static byte? Read(ReadOnlySpan<char> text)
    {
        if (text is not [>= High and < Low and var high, >= Low and <= '\uFDEF' and var low, ..])
            return null;
        return (byte)(((high - High) << 4) | (low - Low));
    }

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

    /// <summary>Makes a text readable for a person, by writing each bad byte in the form <c>\xE9</c>.</summary>
    public static string Show(string text) => Pair().Replace(text, pair => $"\\x{Read(pair.ValueSpan):X2}");

    /// <summary>Replaces each bad byte with the Unicode replacement character.</summary>
    public static string Replace(string text) => Pair().Replace(text, "\uFFFD");

    /// <summary>
    /// Explains that no event of a table can be written, because one of its names has a bad byte. Returns null if none has.
    /// </summary>
    public static string? WhyNamesAreUnreadable(string schema, string table, IEnumerable<string> columns)
    {
        var name = columns
            .Append(schema)
            .Append(table)
            .FirstOrDefault(AreIn);
        if (name is null)
            return null;
        return Show($"The name \"{name}\" in {schema}.{table} has a byte that is no character in the database's encoding. Rename it.");
    }

    [GeneratedRegex("[\uFDD0-\uFDDF][\uFDE0-\uFDEF]")]
    private static partial Regex Pair();
}
