using System.Diagnostics.CodeAnalysis;

namespace CdcService.Replication;

/// <summary>
/// One object of <c>cdc.json</c>. Reading a key also declares it, with its meaning and its default. The JSON Schema and the
/// manual's tables are made from these declarations, and a key that nothing reads is reported as unknown. So always read every
/// key, even one that the values of other keys make irrelevant.
/// </summary>
/// <remarks>
/// Reading a wrong value records the mistake and returns the default, so that all mistakes can be reported at once. If a text is
/// read again when the sink is opened, the secrets that it refers to are read again too.
/// </remarks>
public abstract class SettingsSection
{
    internal SettingsSection()
    {
    }

    /// <summary>Whether the configuration has this object. If it does not, every read returns its default.</summary>
    public abstract bool IsPresent { get; }

    /// <summary>The keys as they are written.</summary>
    public abstract IEnumerable<string> Keys { get; }

    /// <summary>Whether a key has a value. This does not declare it.</summary>
    public abstract bool Has(string key);

    /// <summary>A text, with its <c>${…}</c> references filled in.</summary>
    [return: NotNullIfNotNull(nameof(otherwise))]
    public abstract string? Text(string key, string meaning, string? otherwise = null);

    /// <summary>
    /// A text that is required whenever this object is present. If it is missing, the recorded error shows the example, and the
    /// result is empty.
    /// </summary>
    public abstract string RequiredText(string key, string meaning, string example);

    /// <summary>
    /// A path, made absolute. A relative path starts at the configuration file's folder, and <c>~</c> stands for the home folder.
    /// </summary>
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
    /// Texts under keys that the user chooses. A key that comes only from an environment variable is returned in lower case, with
    /// <paramref name="separator"/> in place of each underscore.
    /// </summary>
    public abstract IReadOnlyDictionary<string, string> Map(string key, string meaning, char separator = '_');

    /// <summary>An object of any shape, as JSON text, with the <c>${…}</c> references in its strings filled in.</summary>
    public abstract string? Json(string key, string meaning);

    /// <summary>An object whose <see cref="Keys"/> are of the user's choice, such as the names of columns.</summary>
    public abstract SettingsSection OpenSection(string key, string meaning);

    /// <summary>An object with settings of its own.</summary>
    public abstract SettingsSection Section(string key);

    /// <summary>A list of objects, each with settings of its own.</summary>
    public abstract IReadOnlyList<SettingsSection> Sections(string key);

    /// <summary>Records a mistake if a key that has already been read has no value. The example is JSON.</summary>
    public abstract void Require(string key, string example);

    /// <summary>
    /// Has <c>cdc init</c> write a key of a sink's entry that has already been read. Required keys need no such call, because
    /// <c>cdc init</c> writes those with their examples.
    /// </summary>
    /// <param name="key">The key.</param>
    /// <param name="example">The value, as JSON. For a secret, give a reference such as <c>"${TOKEN}"</c>.</param>
    /// <param name="asComment">Whether to write it in a comment, as a hint that the user may turn on.</param>
    public abstract void Suggest(string key, string example, bool asComment = false);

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
