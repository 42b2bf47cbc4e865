using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>
/// Finds the JSON that a shell script sends with curl: in an argument, a variable, a here-document or a file. Nothing in the
/// script is run. A variable that it does not plainly set becomes a reference to the environment.
/// </summary>
internal sealed partial class ShellScript(string script, string path, Action<string> note)
{
    // A variable that is given two values has null, since which of them holds depends on how the script runs.
    private readonly Dictionary<string, string?> _variables = [];
    private readonly Dictionary<string, string> _commands = [];

    public List<Node> Bodies()
    {
        var documents = HereDocument().Matches(script);
        var commands = HereDocument().Replace(script, "${rest}\n");
        var words = Word().Matches(commands)
            .Select(word => word.Value)
            .Where(word => word[0] != '#')
            .ToList();

        // The first pass finds the variables with two values. The second then keeps those out of the values of others.
        words.ForEach(Assign);
        var ambiguous = _variables.Where(variable => variable.Value is null).ToList();
        _variables.Clear();
        ambiguous.ForEach(variable => _variables.Add(variable.Key, null));
        words.ForEach(Assign);

        var bodies = words
            .Select(word => Option().Replace(Unquote(word), "").Trim())
            .Select(word => word is ['@', not '-', ..] && !word.Contains('\n') ? FileOf(word[1..]) : word)
            .Concat(documents.Select(BodyOf))
            .Where(body => body.StartsWith('{') && body.Contains("connector.class", StringComparison.Ordinal))
            .Distinct()
            .ToList();
        if (bodies.Count == 0)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{path} calls curl, and no JSON with a connector.class was found in it. Import that JSON itself, or Connect's URL.");
        }

        Explain(string.Concat(bodies));
        return bodies.ConvertAll(body => Node.Parse(body, $"The JSON in {path}"));
    }

    private void Explain(string bodies)
    {
        foreach (var variable in _commands.Values.Where(name => bodies.Contains($"{name}}}", StringComparison.Ordinal)))
            note($"A command in the script is not run. The variable {variable} stands for its output.");
    }

    private void Assign(string word)
    {
        if (Assignment().Match(word) is not { Success: true } assignment)
            return;
        var name = assignment.Groups["name"].Value;
        var value = Unquote(word[assignment.Length..]);
        var isOnlyValue = _variables.GetValueOrDefault(name, value) == value;
        _variables[name] = isOnlyValue ? value : null;
    }

    private string FileOf(string name)
    {
        var beside = Path.Combine(Path.GetDirectoryName(path) ?? "", name);
        var file = File.Exists(beside) ? beside : name;
        return File.Exists(file) ? ConnectorFile.ReadText(file, note).Trim() : "";
    }

    private string BodyOf(Match document)
    {
        var body = document.Groups["body"].Value.Trim();
        return document.Groups["quote"].Length > 0 ? body : Expand(body, escapable: "$`\\");
    }

    private string Unquote(string word) => Part().Replace(word, part => part.Value switch
    {
        ['\'', .. var literal, '\''] => literal,
        ['"', .. var quoted, '"'] => Expand(quoted, escapable: "$`\\\""),
        "\\\n" => "",
        ['\\', var escaped] => $"{escaped}",
        _ => Expand(part.Value, escapable: ""),
    });

    private string Expand(string quoted, string escapable) => Expansion().Replace(quoted, match => match.Value switch
    {
        "\\\n" => "",
        ['\\', var escaped] => escapable.Contains(escaped) ? $"{escaped}" : match.Value,
        _ => ValueOf(match),
    });

    private string ValueOf(Match expansion)
    {
        if (expansion.Groups["name"] is not { Success: true, Value: var name })
        {
            _commands.TryAdd(expansion.Value, $"SCRIPT_VALUE_{_commands.Count + 1}");
            return $"${{env:{_commands[expansion.Value]}}}";
        }

        // The default in ${NAME:-default} is not taken, since the environment may well have overridden it.
        return _variables.GetValueOrDefault(name) ?? $"${{env:{name}}}";
    }

    [GeneratedRegex(
        @"<<(?<!<<<|^[ \t]*#.*)-?[ \t]*(?<quote>['""\\]?)(?<end>\w+)['""]?(?<rest>.*)\n(?<body>(.*\n)*?)[ \t]*\k<end>[ \t]*$",
        RegexOptions.Multiline)]
    private static partial Regex HereDocument();

    [GeneratedRegex("""#[^\n]*|(?>'[^']*'|"(?>\$\([^()]*\)|[^"\\]|\\.)*"|\$\([^()]*\)|\\.|[^\s'"\\;|&<>()])+""", RegexOptions.Singleline)]
    private static partial Regex Word();

    [GeneratedRegex("""'[^']*'|"(?>\$\([^()]*\)|[^"\\]|\\.)*"|\\.|(?>\$\([^()]*\)|[^'"\\])+""", RegexOptions.Singleline)]
    private static partial Regex Part();

    [GeneratedRegex(
        @"\\.|\$(?<name>[A-Za-z_]\w*)|\$\{(?<name>[A-Za-z_]\w*)(:?[-=?][^}]*)?\}|\$\{[^}]*\}|\$\([^()]*\)|`[^`]*`|\$[0-9@*]",
        RegexOptions.Singleline)]
    private static partial Regex Expansion();

    [GeneratedRegex(@"^(?<name>[A-Za-z_]\w*)=")]
    private static partial Regex Assignment();

    [GeneratedRegex(@"^(-d|--[a-z-]+=|[A-Za-z_]\w*=)")]
    private static partial Regex Option();
}
