using System.Security.Cryptography;
using System.Text;

namespace CdcService.Replication.Rules;

/// <summary>Replaces a value's text with one that does not give it away. NULL stays NULL.</summary>
/// <param name="Apply">Makes the new text.</param>
/// <param name="KeepsValuesApart">Whether different values stay different, as a key needs.</param>
internal sealed record Mask(Func<ReadOnlySpan<byte>, string> Apply, bool KeepsValuesApart = false)
{
    public static Mask Constant(string text) => new(_ => text);

    /// <summary>A value that has no more characters than are kept is hidden whole. The stars say nothing of the length.</summary>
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

    public static Mask Hash(string key)
    {
        var secret = Encoding.UTF8.GetBytes(key);
        return new(text => Convert.ToHexStringLower(HMACSHA256.HashData(secret, text)), KeepsValuesApart: true);
    }
}
