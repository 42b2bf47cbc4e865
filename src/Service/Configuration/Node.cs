using System.Text;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>A JSON value that knows where it was written. A node without text, members or items is a JSON null.</summary>
/// <param name="origin">The place that messages name: a file and a line, or an environment variable.</param>
internal sealed class Node(string origin)
{
    private const int Deepest = 32;

    public string Origin => origin;

    /// <summary>A string's content, or a number's or boolean's text.</summary>
    public string? Text { get; init; }

    /// <summary>Whether the text is a number or a boolean, and was not in quotes.</summary>
    public bool IsUnquoted { get; init; }

    /// <summary>An object's members. This is a list, so that a key which is written twice is kept and can be reported.</summary>
    public List<(string Key, Node Value)>? Members { get; init; }

    public List<Node>? Items { get; init; }

    public bool IsFromEnvironment { get; init; }

    public bool IsNull => Text is null && Members is null && Items is null;

    /// <summary>Parses JSON, which may have comments and trailing commas.</summary>
    /// <exception cref="CdcException">The text is not valid JSON, or is nested too deeply.</exception>
    public static Node Parse(string json, string source)
    {
        var bytes = Encoding.UTF8.GetBytes(json);
        var options = new JsonReaderOptions { CommentHandling = JsonCommentHandling.Skip, AllowTrailingCommas = true };
        var reader = new Utf8JsonReader(bytes, options);
        var line = 1;
        var counted = 0;
        try
        {
            reader.Read();
            var root = Read(ref reader, Here(ref reader));

            // One more read makes the reader throw if anything follows the root value.
            reader.Read();
            return root;
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException)
        {
            // The parser's own message is not used, because it quotes the text, which may be a secret.
            var place = e is JsonException at ? $"line {at.LineNumber + 1}, column {at.BytePositionInLine + 1}" : $"line {line}";
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{source}: {place} is not valid JSON. Look for a missing quote, comma or bracket, and write a backslash twice.");
        }

        // The reader does not tell its line, so this counts the line breaks between the last call and the current token.
        string Here(ref Utf8JsonReader at)
        {
            var tokenStart = (int)at.TokenStartIndex;
            line += bytes.AsSpan(counted..tokenStart).Count((byte)'\n');
            counted = tokenStart;
            return $"{source}, line {line}";
        }

        Node Read(ref Utf8JsonReader at, string origin)
        {
            if (at.CurrentDepth >= Deepest)
            {
                throw new CdcException(
                    CdcErrorKind.Configuration,
                    $"{origin}: this is nested more than {Deepest} deep, which no setting is. Check the brackets.");
            }

            var node = at.TokenType switch
            {
                JsonTokenType.StartObject => new Node(origin) { Members = [] },
                JsonTokenType.StartArray => new Node(origin) { Items = [] },
                JsonTokenType.String or JsonTokenType.Null => new Node(origin) { Text = at.GetString() },
                _ => new Node(origin) { Text = Encoding.UTF8.GetString(at.ValueSpan), IsUnquoted = true },
            };
            while (node.Items is not null && at.Read() && at.TokenType != JsonTokenType.EndArray)
                node.Items.Add(Read(ref at, Here(ref at)));
            while (node.Members is not null && at.Read() && at.TokenType != JsonTokenType.EndObject)
            {
                var here = Here(ref at);
                var key = at.GetString()!;
                at.Read();
                node.Members.Add((key, Read(ref at, here)));
            }

            return node;
        }
    }

    public Node? Member(string key) => Members?.Find(member => member.Key.Equals(key, StringComparison.OrdinalIgnoreCase)).Value;
}
