using System.Text;

namespace CdcService.Replication;

/// <summary>
/// A joined document, or one member of it. A document's root is a row of <see cref="Table"/>, and sinks get it as a row of the table
/// <c>documents.NAME</c>. See docs/reference/documents.md.
/// </summary>
/// <param name="name">The document's name, or the member's.</param>
/// <param name="table">The table, as <c>schema.table</c> or, in <c>public</c>, as its name alone.</param>
public sealed class DocumentNode(string name, string table)
{
    internal const string Schema = "documents";

    private const int LongestName = 63, MostNodes = 100;

    /// <summary>The document's name, or the member's.</summary>
    public string Name => name;

    /// <summary>The table that its rows come from.</summary>
    public string Table => table;

    /// <summary>The columns to show. Null shows all. A root always has its key's.</summary>
    public IReadOnlyList<string>? Columns { get; init; }

    /// <summary>A condition in SQL on the table's rows.</summary>
    public string? Where { get; init; }

    /// <summary>The order of a member's rows, in SQL. The table's key breaks ties.</summary>
    public string? OrderBy { get; init; }

    /// <summary>The most rows that a member has.</summary>
    public int? Limit { get; init; }

    /// <summary>For each column of this table, the parent's column that it equals. If it is empty, a foreign key gives the join.</summary>
    public IReadOnlyDictionary<string, string> On { get; init; } = new Dictionary<string, string>();

    /// <summary>A junction table between the parent and this one. <see cref="On"/> then joins this table to that.</summary>
    public string? Through { get; init; }

    /// <summary>For each column of the junction table, the parent's column that it equals.</summary>
    public IReadOnlyDictionary<string, string> ThroughOn { get; init; } = new Dictionary<string, string>();

    /// <summary>The members.</summary>
    public IReadOnlyList<DocumentNode> Include { get; init; } = [];

    internal IEnumerable<DocumentNode> All => Include.SelectMany(member => member.All).Prepend(this);

    /// <summary>What is wrong with a document, as far as that can be told without the server.</summary>
    internal IEnumerable<string> Problems()
    {
        if (name.Length == 0 || !name.All(c => char.IsAsciiLetterOrDigit(c) || c == '_'))
            yield return Invalid("needs a name of letters, digits and underscores");
        if (OrderBy is not null || Limit is not null || Through is not null || On.Count > 0)
            yield return Invalid("has orderBy, limit, on or through at its root. Those belong to members");
        if (All.Skip(MostNodes).Any())
            yield return Invalid($"has over {MostNodes} members");
        foreach (var node in All.Take(MostNodes))
        {
            if (Encoding.UTF8.GetByteCount(node.Name) is 0 or > LongestName)
                yield return Invalid($"has a name that is empty, or longer than {LongestName} bytes");
            if (node.Limit < 1 || (node.ThroughOn.Count > 0 && node.Through is null))
                yield return Invalid($"has a limit below 1, or throughOn without through, at \"{node.Name}\"");
        }

        string Invalid(string problem) => $"The document \"{name}\" {problem}.";
    }
}
