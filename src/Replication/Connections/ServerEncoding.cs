using System.Buffers;
using System.Collections.Concurrent;
using System.Text;
using CdcService.Replication.Types;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// A database's encoding other than UTF-8. The server would fail a whole query or stream at one byte that it cannot convert, so
/// cdc takes text as it is stored, and converts it by the server's own table. What is not in that becomes <see cref="BadBytes"/>.
/// </summary>
internal sealed class ServerEncoding : Encoding
{
    private const string NamePrefix = "x-cdc-", Undeclared = "SQL_ASCII";

    private static readonly ConcurrentDictionary<string, ServerEncoding> Loaded = new();

    private readonly string _name;
    private readonly Dictionary<uint, byte[]> _toUtf8 = [];
    private readonly Dictionary<string, byte[]> _fromText = [];

    // Npgsql takes an encoding only by its name.
    static ServerEncoding() => RegisterProvider(new Provider());

    private ServerEncoding(string name) => _name = name;

    public override string WebName => NamePrefix + _name;

    /// <summary>Null for UTF-8, which needs no conversion.</summary>
    public static ServerEncoding? Named(string name) => Loaded.GetValueOrDefault(name);

    /// <summary>Null if the server sends this connection UTF-8.</summary>
    public static ServerEncoding? Of(NpgsqlConnection connection) =>
        connection.PostgresParameters["client_encoding"] == Undeclared ? Named(connection.PostgresParameters["server_encoding"]) : null;

    /// <summary>Makes a connection's encoding known to <see cref="Named"/>.</summary>
    public static async Task LoadAsync(NpgsqlConnection connection, CancellationToken cancellationToken)
    {
        var name = connection.PostgresParameters["server_encoding"];
        if (name == "UTF8" || Loaded.ContainsKey(name))
            return;
        var encoding = new ServerEncoding(name);
        foreach (var (stored, utf8) in name == Undeclared ? [] : await CharacterTable.ReadAsync(connection, name, cancellationToken))
        {
            encoding._toUtf8[CodeOf(stored)] = utf8;
            encoding._fromText.TryAdd(UTF8.GetString(utf8), stored);
        }

        Loaded[name] = encoding;
    }

    public void ToUtf8(ReadOnlySpan<byte> text, IBufferWriter<byte> output)
    {
        while (text.IndexOfAnyExceptInRange((byte)0, (byte)127) is >= 0 and var index)
        {
            output.Write(text[..index]);
            text = text[index..];
            text = text[WriteCharacter(text, output)..];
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

    /// <summary>Converts the character that a text starts with, and returns its length. A database that declares no encoding is taken to hold UTF-8.</summary>
    private int WriteCharacter(ReadOnlySpan<byte> text, IBufferWriter<byte> output)
    {
        if (_name == Undeclared && Rune.DecodeFromUtf8(text, out _, out var valid) == OperationStatus.Done)
        {
            output.Write(text[..valid]);
            return valid;
        }

        var character = text[..Math.Min(text.Length, CharacterTable.WidthOf(_name, text[0]))];
        if (_toUtf8.TryGetValue(CodeOf(character), out var utf8))
        {
            output.Write(utf8);
            return character.Length;
        }

        // An ASCII byte is never part of another character, and may be a delimiter.
        var length = character.IndexOfAnyInRange((byte)0, (byte)127) is > 0 and var ascii ? ascii : character.Length;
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
            text = text[EncodeCharacter(text, stored)..];
        return stored.WrittenSpan;
    }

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
            output.Advance(rune.EncodeToUtf8(output.GetSpan(4)));
            return length;
        }

        // EUC_JIS_2004 has characters that are a letter and a combining mark in Unicode.
        var known = _fromText.GetAlternateLookup<ReadOnlySpan<char>>();
        for (length = Math.Min(2, text.Length); length > 0; length--)
        {
            if (known.TryGetValue(text[..length], out var stored))
            {
                output.Write(stored);
                return length;
            }
        }

        throw new PostgresException($"the character U+{rune.Value:X4} has no equivalent in the encoding {_name}", "ERROR", "ERROR", PostgresErrorCodes.UntranslatableCharacter);
    }

    private sealed class Provider : EncodingProvider
    {
        public override Encoding? GetEncoding(int codepage) => null;

        public override Encoding? GetEncoding(string name) => name.StartsWith(NamePrefix, StringComparison.Ordinal) ? Named(name[NamePrefix.Length..]) : null;
    }
}
