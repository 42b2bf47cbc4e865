using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The salted hashes of Debezium's <c>column.mask.hash</c>.</summary>
internal static class JavaDigest
{
    private static readonly Dictionary<string, HashAlgorithmName> Algorithms = new(StringComparer.OrdinalIgnoreCase)
    {
        ["MD5"] = HashAlgorithmName.MD5,
        ["SHA"] = HashAlgorithmName.SHA1,
        ["SHA-1"] = HashAlgorithmName.SHA1,
        ["SHA-256"] = HashAlgorithmName.SHA256,
        ["SHA-384"] = HashAlgorithmName.SHA384,
        ["SHA-512"] = HashAlgorithmName.SHA512,
        ["SHA3-256"] = HashAlgorithmName.SHA3_256,
        ["SHA3-384"] = HashAlgorithmName.SHA3_384,
        ["SHA3-512"] = HashAlgorithmName.SHA3_512,
    };

    /// <exception cref="CdcException">There is no such algorithm.</exception>
    public static void Require(string algorithm)
    {
        if (!Algorithms.ContainsKey(algorithm))
            throw new CdcException(CdcErrorKind.Configuration, $"A column's hash must be one of {string.Join(", ", Algorithms.Keys)}.");
    }

    public static string Of(string algorithm, string salt, string text, bool isSerialized)
    {
        byte[] input = [.. Encoding.UTF8.GetBytes(salt), .. isSerialized ? Serialized(text) : Encoding.UTF8.GetBytes(text)];
        return Convert.ToHexStringLower(CryptographicOperations.HashData(Algorithms[algorithm], input));
    }

    /// <summary>
    /// What Java's <c>ObjectOutputStream</c> writes for a string: a header, the length, and each UTF-16 unit by itself as UTF-8
    /// would have it.
    /// </summary>
    private static byte[] Serialized(string text)
    {
        var body = new List<byte>();
        foreach (var unit in text)
        {
            var last = (byte)(0x80 | (unit & 0x3F));
            if (unit is > '\0' and < '\u0080')
                body.Add((byte)unit);
            else if (unit < '\u0800')
                body.AddRange((byte)(0xC0 | (unit >> 6)), last);
            else
                body.AddRange((byte)(0xE0 | (unit >> 12)), (byte)(0x80 | ((unit >> 6) & 0x3F)), last);
        }

        var length = new byte[sizeof(long)];
        BinaryPrimitives.WriteInt64BigEndian(length, body.Count);
        byte[] head = body.Count <= ushort.MaxValue ? [0x74, .. length[^2..]] : [0x7C, .. length];
        return [0xAC, 0xED, 0x00, 0x05, .. head, .. body];
    }
}
