using System.Buffers;
using System.Collections.Concurrent;
using System.Text;
using CdcService.Replication.Types;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// A database encoding other than UTF-8. The server would fail a whole query or stream at one byte that it cannot convert, so
/// cdc takes text as it is stored, and converts it with a table read from the server. Bytes that are not in that table
/// become <see cref="BadBytes"/>.
/// </summary>
internal sealed class ServerEncoding : Encoding
{
    private const string NamePrefix = "x-cdc-", Undeclared = "SQL_ASCII";

    private static readonly ConcurrentDictionary<string, ServerEncoding> Loaded = new();

    private readonly string _name;
    private readonly Dictionary<uint, byte[]> _toUtf8 = [];
    private readonly Dictionary<string, byte[]> _fromText = [];

    // Npgsql accepts an encoding only by name, so a provider lets .NET find these encodings by theirs.
    static ServerEncoding() => RegisterProvider(new Provider());

    private ServerEncoding(string name) => _name = name;

    public override string WebName => NamePrefix + _name;

    /// <summary>Returns an encoding that has been loaded. Returns null for UTF-8, which needs no conversion.</summary>
    public static ServerEncoding? Named(string name) => Loaded.GetValueOrDefault(name);

    /// <summary>Returns the encoding in which a connection receives text, or null if the server sends it UTF-8.</summary>
    public static ServerEncoding? Of(NpgsqlConnection connection)
    {
        var parameters = connection.PostgresParameters;
        return parameters["client_encoding"] == Undeclared ? Named(parameters["server_encoding"]) : null;
    }

    /// <summary>Loads the encoding of a connection's database, so that <see cref="Named"/> finds it.</summary>
    public static async Task LoadAsync(NpgsqlConnection connection, CancellationToken cancellationToken)
    {
        var name = connection.PostgresParameters["server_encoding"];
        if (name == "UTF8" || Loaded.ContainsKey(name))
            return;
        var encoding = new ServerEncoding(name);
        var characters = name == Undeclared ? [] : await CharacterTable.ReadAsync(connection, name, cancellationToken);
        foreach (var (stored, utf8) in characters)
        {
            encoding._toUtf8[CodeOf(stored)] = utf8;
            encoding._fromText.TryAdd(UTF8.GetString(utf8), stored);
        }

        Loaded[name] = encoding;
    }

    public void ToUtf8(ReadOnlySpan<byte> text, IBufferWriter<byte> output)
    {
        // ASCII is the same in every server encoding, so runs of it are copied as they are.
        while (text.IndexOfAnyExceptInRange((byte)0, (byte)127) is >= 0 and var index)
        {
            output.Write(text[..index]);
            text = text[index..];
            var length = WriteCharacter(text, output);
            text = text[length..];
        }

        output.Write(text);
    }

    public override int GetMaxByteCount(int charCount) => 4 * (charCount + 1);

    public override int GetMaxCharCount(int byteCount) => 2 * (byteCount + 1);

    public override int GetCharCount(byte[] bytes, int index, int count) => Decode(bytes.AsSpan(index, count)).Length;

    public override int GetByteCount(char[] chars, int index, int count) => Encode(chars.AsSpan(index, count)).Length;

    public override int GetChars(byte[] bytes, int byteIndex, int byteCount, char[] chars, int charIndex)
    {
        var text = Decode(bytes.AsSpan(byteIndex, byteCount));
        text.CopyTo(chars.AsSpan(charIndex));
        return text.Length;
    }

    public override int GetBytes(char[] chars, int charIndex, int charCount, byte[] bytes, int byteIndex)
    {
        var stored = Encode(chars.AsSpan(charIndex, charCount));
        stored.CopyTo(bytes.AsSpan(byteIndex));
        return stored.Length;
    }

    private static uint CodeOf(ReadOnlySpan<byte> character)
    {
        var code = 0u;
        foreach (var part in character)
            code = (code << 8) | part;
        return code;
    }

    /// <summary>
    /// Converts the first character of a text, and returns how many bytes it took. A SQL_ASCII database declares no
    /// encoding, and is assumed to hold UTF-8.
    /// </summary>
    private int WriteCharacter(ReadOnlySpan<byte> text, IBufferWriter<byte> output)
    {
        if (_name == Undeclared && Rune.DecodeFromUtf8(text, out _, out var valid) == OperationStatus.Done)
        {
            output.Write(text[..valid]);
            return valid;
        }

        var width = CharacterTable.WidthOf(_name, text[0]);
        var character = text[..Math.Min(text.Length, width)];
        if (_toUtf8.TryGetValue(CodeOf(character), out var utf8))
        {
            output.Write(utf8);
            return character.Length;
        }

        // The bad bytes end at the first ASCII byte, which is never part of another character and may be a delimiter.
        var ascii = character.IndexOfAnyInRange((byte)0, (byte)127);
        var length = ascii > 0 ? ascii : character.Length;
        foreach (var bad in character[..length])
            BadBytes.Write(bad, output);
        return length;
    }

    private string Decode(ReadOnlySpan<byte> text)
    {
        var utf8 = new ArrayBufferWriter<byte>(text.Length + 1);
        ToUtf8(text, utf8);
        return UTF8.GetString(utf8.WrittenSpan);
    }

    private ReadOnlySpan<byte> Encode(ReadOnlySpan<char> text)
    {
        var stored = new ArrayBufferWriter<byte>(text.Length + 1);
        while (!text.IsEmpty)
        {
            var length = EncodeCharacter(text, stored);
            text = text[length..];
        }

        return stored.WrittenSpan;
    }

    /// <summary>Encodes the first character of a text, and returns how many UTF-16 units it took.</summary>
    private int EncodeCharacter(ReadOnlySpan<char> text, ArrayBufferWriter<byte> output)
    {
        if (BadBytes.Read(text) is { } bad)
        {
            output.Write([bad]);
            return 2;
        }

        Rune.DecodeFromUtf16(text, out var rune, out var length);
        if (rune.IsAscii || _name == Undeclared)
        {
            var written = rune.EncodeToUtf8(output.GetSpan(4));
            output.Advance(written);
            return length;
        }

        // Some characters of EUC_JIS_2004 are a letter and a combining mark in Unicode, so the longer match is tried first.
        var known = _fromText.GetAlternateLookup<ReadOnlySpan<char>>();
        for (length = Math.Min(2, text.Length); length > 0; length--)
        {
            if (known.TryGetValue(text[..length], out var stored))
            {
                output.Write(stored);
                return length;
            }
        }

        throw new PostgresException(
            $"the character U+{rune.Value:X4} has no equivalent in the encoding {_name}",
            "ERROR",
            "ERROR",
            PostgresErrorCodes.UntranslatableCharacter);
    }

    private sealed class Provider : EncodingProvider
    {
        public override Encoding? GetEncoding(int codepage) => null;

        public override Encoding? GetEncoding(string name) =>
            name.StartsWith(NamePrefix, StringComparison.Ordinal) ? Named(name[NamePrefix.Length..]) : null;
    }
}
