using System.Globalization;
using System.Security.Cryptography;
using System.Text;

namespace CdcService.Sinks;

/// <summary>Signs requests by RFC 5849, with HMAC-SHA1. A JSON body is no part of such a signature.</summary>
public sealed class OAuth1(string consumerKey, string consumerSecret, string? token = null, string? tokenSecret = null)
{
    /// <summary>What follows <c>OAuth</c> in the Authorization header.</summary>
    [System.Diagnostics.CodeAnalysis.SuppressMessage("Security", "CA5350", Justification = "The protocol prescribes it.")]
    internal string Sign(HttpMethod method, Uri url, long timestamp, string nonce)
    {
        (string Name, string Value)[] own =
        [
            ("oauth_consumer_key", consumerKey),
            .. token is null ? [] : new[] { ("oauth_token", token) },
            ("oauth_signature_method", "HMAC-SHA1"),
            ("oauth_timestamp", timestamp.ToString(CultureInfo.InvariantCulture)),
            ("oauth_nonce", nonce),
        ];
        var query = url.Query
            .TrimStart('?')
            .Split('&', StringSplitOptions.RemoveEmptyEntries)
            .Select(ParseParameter);
        var parameters = own.Concat(query)
            .Select(pair => (Name: Escape(pair.Name), Value: Escape(pair.Value)))
            .OrderBy(pair => pair.Name, StringComparer.Ordinal)
            .ThenBy(pair => pair.Value, StringComparer.Ordinal)
            .Select(pair => $"{pair.Name}={pair.Value}");

        var baseUrl = $"{url.Scheme}://{url.Authority}{url.AbsolutePath}";
        var text = $"{method}&{Escape(baseUrl)}&{Escape(string.Join('&', parameters))}";
        var key = $"{Escape(consumerSecret)}&{Escape(tokenSecret ?? "")}";
        var signature = HMACSHA1.HashData(Encoding.UTF8.GetBytes(key), Encoding.UTF8.GetBytes(text));

        var fields = own
            .Append((Name: "oauth_signature", Value: Convert.ToBase64String(signature)))
            .Select(pair => $"{pair.Name}=\"{Escape(pair.Value)}\"");
        return string.Join(", ", fields);
    }

    private static (string Name, string Value) ParseParameter(string parameter)
    {
        var parts = Array.ConvertAll(parameter.Split('=', 2), part => Uri.UnescapeDataString(part.Replace('+', ' ')));
        return (parts[0], parts.ElementAtOrDefault(1) ?? "");
    }

    private static string Escape(string text) => Uri.EscapeDataString(text);
}
