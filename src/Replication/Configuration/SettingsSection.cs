using System.Diagnostics.CodeAnalysis;

namespace CdcService.Replication;

/// <summary>
/// One object of <c>cdc.json</c>. Reading a key also declares it, with its meaning and its default: a key that nothing reads is
/// reported as unknown, and the JSON Schema and the manual's tables are made from these declarations. So read every key,
/// whatever the others say.
/// </summary>
/// <remarks>
/// A wrong value is recorded and gives the default, so that all mistakes are reported at once. Reading a text again when the
/// sink is opened reads its secrets anew.
/// </remarks>
public abstract class SettingsSection
{
    internal SettingsSection()
    {
    }

    /// <summary>Whether the configuration has this object. One that is left out gives the defaults.</summary>
    public abstract bool IsPresent { get; }

    /// <summary>The keys as they are written.</summary>
    public abstract IEnumerable<string> Keys { get; }

    /// <summary>Whether a key has a value. This does not declare it.</summary>
    public abstract bool Has(string key);

    /// <summary>A text, with its <c>${…}</c> references filled in.</summary>
    [return: NotNullIfNotNull(nameof(otherwise))]
    public abstract string? Text(string key, string meaning, string? otherwise = null);

    /// <summary>A text that must be there if this object is. Without it the error shows the example, and the result is empty.</summary>
    public abstract string RequiredText(string key, string meaning, string example);

    /// <summary>A path, made absolute. It starts at the configuration file, or after <c>~</c> at the home folder.</summary>
    [return: NotNullIfNotNull(nameof(otherwise))]
    public abstract string? FullPath(string key, string meaning, string? otherwise = null);

    /// <summary>True or false.</summary>
    public abstract bool Flag(string key, string meaning, bool otherwise = false);

    /// <summary>A whole number within limits.</summary>
    [return: NotNullIfNotNull(nameof(otherwise))]
    public abstract int? Number(string key, string meaning, int? otherwise = null, int least = 0, int most = int.MaxValue);

    /// <summary>A duration, such as <c>30s</c>.</summary>
    public abstract TimeSpan Duration(string key, string meaning, TimeSpan otherwise);

    /// <summary>A number of bytes, such as <c>16MB</c>.</summary>
    public abstract long Size(string key, string meaning, long otherwise);

    /// <summary>One of an enum's members, by its name in any case.</summary>
    public abstract T Choice<T>(string key, string meaning, T otherwise = default)
        where T : struct, Enum;

    /// <summary>A list of texts.</summary>
    [return: NotNullIfNotNull(nameof(otherwise))]
    public abstract IReadOnlyList<string>? List(string key, string meaning, IReadOnlyList<string>? otherwise = null);

    /// <summary>A list of patterns that a <see cref="TableFilter"/> accepts.</summary>
    [return: NotNullIfNotNull(nameof(otherwise))]
    public abstract IReadOnlyList<string>? Tables(string key, string meaning, IReadOnlyList<string>? otherwise = null);

    /// <summary>
    /// Texts under keys of the user's choice. A key that only an environment variable gives is in lower case, with
    /// <paramref name="separator"/> for each underscore.
    /// </summary>
    public abstract IReadOnlyDictionary<string, string> Map(string key, string meaning, char separator = '_');

    /// <summary>An object whose <see cref="Keys"/> are of the user's choice, such as the names of columns.</summary>
    public abstract SettingsSection OpenSection(string key, string meaning);

    /// <summary>An object with settings of its own.</summary>
    public abstract SettingsSection Section(string key);

    /// <summary>A list of such objects.</summary>
    public abstract IReadOnlyList<SettingsSection> Sections(string key);

    /// <summary>Reports a key that has been read as missing, unless it has a value. The example is JSON.</summary>
    public abstract void Require(string key, string example);

    /// <summary>Records a mistake. The text continues a sentence that begins with the key, and must not repeat a secret.</summary>
    public abstract void Problem(string key, string problem);

    /// <summary>Runs a check, and records the <see cref="CdcException"/> that it throws as a key's mistake.</summary>
    /// <returns>Whether it passed.</returns>
    public bool Check(string key, Action check)
    {
        try
        {
            check();
            return true;
        }
        catch (CdcException e)
        {
            Problem(key, $"is wrong. {e.Message.TrimEnd('.')}");
            return false;
        }
    }
}
