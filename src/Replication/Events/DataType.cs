namespace CdcService.Replication;

/// <summary>A column's type, with each domain replaced by its base type.</summary>
public sealed class DataType
{
    internal DataType(string name, int modifier, DataType? element = null, string[]? labels = null)
    {
        Name = name;
        Modifier = modifier;
        Element = element;
        Labels = labels?.AsReadOnly();
    }

    /// <summary>The name as in <c>pg_type</c>, such as <c>int4</c> or <c>_text</c>.</summary>
    public string Name { get; }

    /// <summary>The modifier (<c>atttypmod</c>), which holds a length or a precision. -1 when there is none.</summary>
    public int Modifier { get; }

    /// <summary>An array's element type. Otherwise null.</summary>
    public DataType? Element { get; }

    /// <summary>An enum's labels in order, as the catalog had them when the table was last described. Otherwise null.</summary>
    public IReadOnlyList<string>? Labels { get; }

    /// <summary>
    /// For a member of a joined document, the columns of its object, or of each object in its array. Otherwise null.
    /// </summary>
    public IReadOnlyList<Column>? Members { get; internal init; }

    /// <summary>Whether it is a composite type, whose JSON is an object.</summary>
    public bool IsComposite { get; internal init; }

    /// <summary>The name of the domain that this is the base type of. Null if the type is no domain.</summary>
    public string? Domain { get; private set; }

    /// <summary>For <c>money</c>, how many digits follow the point under the server's <c>lc_monetary</c>. Otherwise null.</summary>
    public int? MoneyDigits { get; internal init; }

    /// <summary>For an extension's type, the quoted name of the schema that holds its equality operator.</summary>
    internal string? OperatorSchema { get; init; }

    internal DataType AsBaseOf(string domain)
    {
        var copy = (DataType)MemberwiseClone();
        copy.Domain = domain;
        return copy;
    }
}
