using System.Text.Json;

namespace CdcService.Sinks.Audit.Records;

/// <summary>Where a chain stands after one record. That is all that is needed to check the records after it.</summary>
/// <param name="Seq">The record's number.</param>
/// <param name="Hash">Its stored hash.</param>
/// <param name="PlainHash">
/// The hash that it would have in a log without a key, which anyone can work out. Null if that is not known.
/// </param>
internal sealed record ChainLink(long Seq, string Hash, string? PlainHash = null)
{
    private static readonly string Zeros = new('0', RecordTail.HashLength);

    /// <summary>Where a chain stands before its first record.</summary>
    public static ChainLink Start { get; } = new(0, Zeros, Zeros);

    /// <exception cref="FormatException">A hash has the wrong length.</exception>
    public static ChainLink Read(JsonElement json)
    {
        var link = new ChainLink(
            json.GetProperty("seq").GetInt64(), json.GetProperty("hash").GetString()!, json.GetProperty("plainHash").GetString());
        return IsHash(link.Hash) && IsHash(link.PlainHash ?? Zeros) ? link : throw new FormatException("A hash must be 64 hex digits.");

        static bool IsHash(string? text) => text?.Length == RecordTail.HashLength && text.All(char.IsAsciiHexDigitLower);
    }

    public void Write(Utf8JsonWriter json, string name)
    {
        json.WriteStartObject(name);
        json.WriteNumber("seq", Seq);
        json.WriteString("hash", Hash);
        json.WriteString("plainHash", PlainHash);
        json.WriteEndObject();
    }
}
