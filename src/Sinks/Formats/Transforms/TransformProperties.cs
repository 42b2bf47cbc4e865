using System.Diagnostics.CodeAnalysis;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>A transform's properties. One that nothing reads is refused, since the records might lack its effect.</summary>
internal sealed class TransformProperties(string type, IReadOnlyDictionary<string, string> given)
{
    private readonly HashSet<string> _read = [];

    public string Type => type;

    [return: NotNullIfNotNull(nameof(otherwise))]
    public string? Text(string name, string? otherwise = null)
    {
        _read.Add(name);
        return given.TryGetValue(name, out var value) && value.Trim() is { Length: > 0 } trimmed ? trimmed : otherwise;
    }

    /// <summary>For a property whose empty value is not its default.</summary>
    public string TextOrEmpty(string name, string otherwise) => Text(name, given.ContainsKey(name) ? "" : otherwise);

    public string Required(string name) => Text(name) ?? throw Invalid(name, "is missing");

    public bool Flag(string name, bool otherwise = false) => Choice(name, otherwise ? ["true", "false"] : ["false", "true"]) == "true";

    /// <summary>The first option is the default.</summary>
    public string Choice(string name, params string[] options)
    {
        var text = Text(name, options[0]);
        return Array.Find(options, option => option.Equals(text, StringComparison.OrdinalIgnoreCase))
            ?? throw Invalid(name, $"must be one of {string.Join(", ", options)}");
    }

    public NameMode NameMode(string name) => Enum.Parse<NameMode>(Choice(name, "none", "avro", "avro_unicode").Replace("_", ""), true);

    public string[] List(string name) => Text(name, "").Split(',', StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries);

    public string[] RequiredList(string name) => List(name) is [_, ..] items ? items : throw Invalid(name, "is missing");

    /// <summary>Accepts properties that do not change the records.</summary>
    public void Ignore(params string[] names) => _read.UnionWith(names);

    public CdcException Invalid(string name, string problem) =>
        new(CdcErrorKind.Configuration, $"The property {name} of {type} {problem}.");

    public void RequireAllRead()
    {
        if (given.Keys.FirstOrDefault(name => !_read.Contains(name)) is { } unknown)
            throw Invalid(unknown, $"is not supported. It takes {(_read.Count > 0 ? string.Join(", ", _read.Order()) : "none")}");
    }
}
