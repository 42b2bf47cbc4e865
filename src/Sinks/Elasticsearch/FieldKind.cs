namespace CdcService.Sinks.Elasticsearch;

/// <summary>What a column's values are to a search server. An array has the kind of its elements.</summary>
internal enum FieldKind
{
    /// <summary>Words, and any type that is not known.</summary>
    Text,

    /// <summary>A string that is only ever compared whole, such as a uuid or an enum's label.</summary>
    Keyword,
    Boolean,
    Integer,
    Decimal,
    Date,

    /// <summary>A pgvector value.</summary>
    Vector,

    /// <summary>A value whose shape can differ from row to row, such as jsonb. It is stored, and not indexed.</summary>
    Free,

    /// <summary>A member of a joined document: an object, or an array of objects, with columns of its own.</summary>
    Member,
}
