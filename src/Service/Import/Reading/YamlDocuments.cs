using CdcService.Configuration;
using CdcService.Replication;
using YamlDotNet.Core;
using YamlDotNet.RepresentationModel;

namespace CdcService.Import;

/// <summary>Reads YAML into the same nodes as JSON.</summary>
internal static class YamlDocuments
{
    // An alias can refer to its own parent, or multiply the size of a small file.
    private const int Deepest = 32;
    private const int MostNodes = 200_000;

    public static List<Node> Parse(string text, string path)
    {
        var count = 0;
        try
        {
            RequireShallow();
            var stream = new YamlStream();
            stream.Load(new StringReader(text));
            return [.. stream.Documents.Select(document => Convert(document.RootNode, 0))];
        }
        catch (Exception e) when (e is YamlException or InvalidOperationException or ArgumentException)
        {
            // The parser's own message is not used, because it may quote a secret.
            var place = e is YamlException at ? $"line {at.Start.Line}, column {at.Start.Column}" : "it";
            throw Invalid($"{place} is not valid YAML. Check its quotes, indentation and repeated keys. Render a template first");
        }

        // Loading is recursive, so the depth is checked on the events before that.
        void RequireShallow()
        {
            var parser = new Parser(new StringReader(text));
            var depth = 0;
            while (parser.MoveNext())
            {
                depth += parser.Current!.NestingIncrease;
                Require(depth <= Deepest);
            }
        }

        Node Convert(YamlNode node, int depth)
        {
            count++;
            Require(depth <= Deepest && count <= MostNodes);
            return node switch
            {
                YamlMappingNode map => new Node(path) { Members = [.. map.SelectMany(member => MembersOf(member, depth + 1))] },
                YamlSequenceNode list => new Node(path) { Items = [.. list.Select(item => Convert(item, depth + 1))] },
                YamlScalarNode { Style: ScalarStyle.Plain, Value: "null" or "~" } => new Node(path),
                _ => new Node(path) { Text = ((YamlScalarNode)node).Value },
            };
        }

        List<(string Key, Node Value)> MembersOf(KeyValuePair<YamlNode, YamlNode> member, int depth)
        {
            if (member.Key is not YamlScalarNode { Value: { } key })
                throw Invalid($"line {member.Key.Start.Line} has a key that is not a text. If the file is a template, render it first");
            return [(key, Convert(member.Value, depth))];
        }

        void Require(bool isSmall)
        {
            if (!isSmall)
                throw Invalid("it is nested too deeply, or its aliases make it too large. Put the connector in a file of its own");
        }

        CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"{path}: {problem}.");
    }
}
