using System.Security.Cryptography;
using System.Text;

namespace CdcService.Replication;

/// <summary>Replaces a value's text with one that does not give it away. NULL stays NULL, and the column's type becomes text.</summary>
public sealed class Mask
{
    /// <summary>The fewest characters that the key of a <see cref="Hash"/> may have.</summary>
    public const int ShortestHashKey = 16;

    private Mask(Func<ReadOnlySpan<byte>, string> apply) => Apply = apply;

    /// <summary>Makes the new text from the value's UTF-8.</summary>
    internal Func<ReadOnlySpan<byte>, string> Apply { get; }

    /// <summary>Whether different values stay different, as a key needs.</summary>
    internal bool KeepsValuesApart { get; private init; }

    /// <summary>Gives the same text for every value.</summary>
    public static Mask Constant(string text) => new(_ => text);

    /// <summary>Gives four stars and the last characters. A value that has no more characters than are kept is hidden whole.</summary>
    public static Mask KeepLast(int count) => new(text =>
    {
        var start = text.Length;
        for (var kept = 0; kept < count && start > 0; kept++)
        {
            Rune.DecodeLastFromUtf8(text[..start], out _, out var length);
            start -= length;
        }

        return "****" + (start > 0 ? Encoding.UTF8.GetString(text[start..]) : "");
    });

    /// <summary>Gives the value's HMAC-SHA256 in hex. Equal values stay equal, so a key can be masked this way.</summary>
    /// <exception cref="CdcException">The key is too short.</exception>
    public static Mask Hash(string key)
    {
        if (key.Length < ShortestHashKey)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, $"A hash key must have at least {ShortestHashKey} characters, or the values could be guessed.");
        }

        var secret = Encoding.UTF8.GetBytes(key);
        return new(text => Convert.ToHexStringLower(HMACSHA256.HashData(secret, text))) { KeepsValuesApart = true };
    }
}
