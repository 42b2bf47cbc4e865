using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>A column of a <see cref="Table"/>.</summary>
public sealed class Column
{
    internal Column(int index, string name, uint typeOid, DataType dataType, PgType type, ColumnMetadata? metadata = null)
    {
        Index = index;
        Name = name;
        TypeOid = typeOid;
        DataType = dataType;
        Type = type;
        Metadata = metadata;
        JsonName = JsonWriter.PropertyName(name);
    }

    /// <summary>The column's name, unquoted.</summary>
    public string Name { get; }

    /// <summary>The OID of the type that the column was declared with.</summary>
    public uint TypeOid { get; }

    /// <summary>The column's type.</summary>
    public DataType DataType { get; }

    /// <summary>
    /// False for a NOT NULL column. The stream carries neither this nor the default, so both are read from the catalog and
    /// may be newer than a change.
    /// </summary>
    public bool IsNullable => Metadata?.IsNotNull != true;

    /// <summary>The default as SQL, such as <c>'new'::text</c>. Null when there is none.</summary>
    public string? Default => Metadata?.Default;

    /// <summary>
    /// Where the column stands in the declaration of the primary key or identity index, counted from 1. Zero for a column
    /// that is not part of it.
    /// </summary>
    public int KeyOrdinal => Metadata?.KeyOrdinal ?? 0;

    /// <summary>
    /// The column's number in its table (<c>attnum</c>), which a rename keeps. Zero if it is not known. It is looked up in the
    /// catalog by name, so a change from before two columns traded names may have the other's number.
    /// </summary>
    public int Number => Metadata?.Number ?? 0;

    /// <summary>Whether a rule masks the column, which makes it text whatever its type in the source.</summary>
    public bool IsMasked { get; internal init; }

    internal int Index { get; }

    internal PgType Type { get; }

    internal ColumnMetadata? Metadata { get; }

    /// <summary>The column's name as the start of a JSON property, <c>"name":</c>, so that it is escaped only once.</summary>
    internal byte[] JsonName { get; }

    /// <inheritdoc/>
    public override string ToString() => Name;
}
