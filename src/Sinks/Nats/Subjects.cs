using System.Runtime.CompilerServices;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Nats;

/// <summary>The subjects of a sink's events.</summary>
internal sealed partial class Subjects(NatsSinkOptions options)
{
    // The server closes the connection at a protocol line of more than 4,096 bytes.
    private const int Longest = 1000, MostPlaceholders = 8;

    private readonly ConditionalWeakTable<Table, string> _byTable = [];

    public string OfMessages { get; } =
        options.MessageSubject ?? string.Join('.', options.Subject.Split('.').TakeWhile(token => !token.Contains('{')).Append("messages"));

    /// <summary>The subjects that a stream must take. They do not overlap, which a server would refuse.</summary>
    public string[] Filters
    {
        get
        {
            var ofTables = string.Join('.', options.Subject.Split('.').Select(token => token.Contains('{') ? "*" : token));
            return Matches(ofTables, OfMessages) ? [ofTables] : [ofTables, OfMessages];
        }
    }

    public static bool IsLiteral(string subject) =>
        subject.Length <= Longest
        && subject.Split('.').All(token => token.Length > 0)
        && subject.All(c => c is > ' ' and <= '~' and not ('*' or '>' or '{' or '}'));

    /// <summary>With a name in its first token, a stream would also take the subjects of JetStream's own requests.</summary>
    public static bool IsTemplate(string template) =>
        IsLiteral(Placeholder().Replace(template, "name"))
        && Placeholder().Count(template) <= MostPlaceholders
        && !template.Split('.')[0].Contains('{');

    /// <summary>Whether a subject is one of those that a filter with wildcards stands for.</summary>
    public static bool Matches(string filter, string subject)
    {
        var wanted = filter.Split('.');
        var tokens = subject.Split('.');
        var hasLength = wanted[^1] == ">" ? tokens.Length >= wanted.Length : tokens.Length == wanted.Length;
        return hasLength && wanted.Zip(tokens).All(pair => pair.First is "*" or ">" || pair.First == pair.Second);
    }

    /// <summary>Without a table, it is the subject of logical messages.</summary>
    public string Of(Table? table) => table is null ? OfMessages : _byTable.GetValue(table, Expand);

    /// <summary>Percent-encodes all but letters, digits, underscores and hyphens, so each name is a token of its own.</summary>
    private static string Escape(string name) =>
        string.Concat(Encoding.UTF8.GetBytes(name).Select(b => IsPlain((char)b) ? $"{(char)b}" : $"%{b:X2}"));

    private static bool IsPlain(char character) => char.IsAsciiLetterOrDigit(character) || character is '_' or '-';

    private string Expand(Table table) =>
        Placeholder().Replace(options.Subject, match => Escape(match.Value == "{schema}" ? table.Schema : table.Name));

    [GeneratedRegex(@"\{(schema|table)\}")]
    private static partial Regex Placeholder();
}
