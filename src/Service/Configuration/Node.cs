using System.Text;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>A JSON value that knows where it came from. With no text, members or items, it is null.</summary>
/// <param name="origin">A file and a line, or a variable.</param>
internal sealed class Node(string origin)
{
    private const int Deepest = 16;

    public string Origin => origin;

    /// <summary>A string's content, or a number's or boolean's text.</summary>
    public string? Text { get; init; }

    /// <summary>A key may be there twice.</summary>
    public List<(string Key, Node Value)>? Members { get; init; }

    public List<Node>? Items { get; init; }

    public bool IsFromEnvironment { get; init; }

    public bool IsNull => Text is null && Members is null && Items is null;

    /// <summary>Takes comments and trailing commas.</summary>
    /// <exception cref="CdcException">It is not JSON.</exception>
    public static Node Parse(string json, string source)
    {
        var bytes = Encoding.UTF8.GetBytes(json);
        var reader = new Utf8JsonReader(bytes, new JsonReaderOptions { CommentHandling = JsonCommentHandling.Skip, AllowTrailingCommas = true });
        var (line, counted) = (1, 0);
        try
        {
            reader.Read();
            var root = Read(ref reader, Here(ref reader));
            reader.Read();
            return root;
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException)
        {
            // The parser's own message quotes the text, which may be a secret.
            var place = e is JsonException at ? $"line {at.LineNumber + 1}, column {at.BytePositionInLine + 1}" : $"line {line}";
            throw new CdcException(CdcErrorKind.Configuration, $"{source}: {place} is not valid JSON. Look for a missing quote, comma or bracket, and write a backslash twice.");
        }

        string Here(ref Utf8JsonReader at)
        {
            (line, counted) = (line + bytes.AsSpan(counted..(int)at.TokenStartIndex).Count((byte)'\n'), (int)at.TokenStartIndex);
            return $"{source}, line {line}";
        }

        Node Read(ref Utf8JsonReader at, string origin)
        {
            if (at.CurrentDepth >= Deepest)
                throw new CdcException(CdcErrorKind.Configuration, $"{origin}: this is nested more than {Deepest} deep, which no setting is. Check the brackets.");
            var node = at.TokenType switch
            {
                JsonTokenType.StartObject => new Node(origin) { Members = [] },
                JsonTokenType.StartArray => new Node(origin) { Items = [] },
                _ => new Node(origin) { Text = at.TokenType is JsonTokenType.String or JsonTokenType.Null ? at.GetString() : Encoding.UTF8.GetString(at.ValueSpan) },
            };
            while (node.Items is not null && at.Read() && at.TokenType != JsonTokenType.EndArray)
                node.Items.Add(Read(ref at, Here(ref at)));
            while (node.Members is not null && at.Read() && at.TokenType != JsonTokenType.EndObject)
            {
                var (here, key) = (Here(ref at), at.GetString()!);
                at.Read();
                node.Members.Add((key, Read(ref at, here)));
            }

            return node;
        }
    }

    public Node? Member(string key) => Members?.Find(member => member.Key.Equals(key, StringComparison.OrdinalIgnoreCase)).Value;
}
