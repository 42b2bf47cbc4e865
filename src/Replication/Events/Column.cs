using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>A column of a <see cref="Table"/>.</summary>
public sealed class Column
{
    internal Column(int index, string name, uint typeOid, DataType dataType, PgType type, ColumnMetadata? metadata = null)
    {
        (Index, Name, TypeOid, DataType, Type, Metadata) = (index, name, typeOid, dataType, type, metadata);
        JsonName = JsonWriter.PropertyName(name);
    }

    /// <summary>The column's name, unquoted.</summary>
    public string Name { get; }

    /// <summary>The OID of the type that the column was declared with.</summary>
    public uint TypeOid { get; }

    /// <summary>The column's type.</summary>
    public DataType DataType { get; }

    /// <summary>False for NOT NULL. The stream does not carry this, nor the default, so both are the catalog's and may be newer than a change.</summary>
    public bool IsNullable => Metadata?.IsNotNull != true;

    /// <summary>The default as SQL, such as <c>'new'::text</c>. Null when there is none.</summary>
    public string? Default => Metadata?.Default;

    /// <summary>Where the column stands in the declaration of the primary key or identity index, from 1. Zero outside it.</summary>
    public int KeyOrdinal => Metadata?.KeyOrdinal ?? 0;

    internal int Index { get; }

    internal PgType Type { get; }

    internal ColumnMetadata? Metadata { get; }

    /// <summary><c>"name":</c>, escaped once.</summary>
    internal byte[] JsonName { get; }

    /// <inheritdoc/>
    public override string ToString() => Name;
}
