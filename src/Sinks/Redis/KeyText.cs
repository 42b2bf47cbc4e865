using System.Buffers;
using System.Text;

namespace CdcService.Sinks.Redis;

/// <summary>Puts users' names and values into keys, and into the patterns of SCAN.</summary>
internal static class KeyText
{
    // A colon separates the parts of a key, a number sign begins cdc's own keys, and braces would choose a cluster's slot.
    private static readonly SearchValues<char> InValues = SearchValues.Create("%:");
    private static readonly SearchValues<char> InNames = SearchValues.Create("%:.#{}");
    private static readonly SearchValues<char> InPatterns = SearchValues.Create(@"\*?[]");

    public static string OfValue(string value) => Replace(value, InValues, PercentEncoded);

    public static string OfName(string name) => Replace(name, InNames, PercentEncoded);

    /// <summary>Reverses <see cref="OfValue"/>.</summary>
    public static string ValueIn(string part) =>
        part.Replace("%3A", ":", StringComparison.Ordinal).Replace("%25", "%", StringComparison.Ordinal);

    /// <summary>The pattern that matches just this text.</summary>
    public static string Literally(string text) => Replace(text, InPatterns, special => $"\\{special}");

    /// <summary>Whether all keys that begin with this text are in one slot of a cluster.</summary>
    public static bool HasHashTag(string prefix) => prefix.IndexOf('{') is >= 0 and var open && prefix.IndexOf('}', open) > open + 1;

    private static string PercentEncoded(char special) => $"%{(int)special:X2}";

    private static string Replace(string text, SearchValues<char> specials, Func<char, string> replacement)
    {
        if (!text.AsSpan().ContainsAny(specials))
            return text;
        var replaced = new StringBuilder();
        foreach (var character in text)
        {
            if (specials.Contains(character))
                replaced.Append(replacement(character));
            else
                replaced.Append(character);
        }

        return replaced.ToString();
    }
}
