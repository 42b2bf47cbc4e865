namespace CdcService.Replication;

/// <summary>A column of a <see cref="Table"/>.</summary>
public sealed class Column
{
    internal Column(int index, string name, uint typeOid, int typeModifier, string typeName, PgType type)
    {
        (Index, Name, TypeOid, TypeModifier, TypeName, Type) = (index, name, typeOid, typeModifier, typeName, type);
        JsonName = JsonWriter.PropertyName(name);
    }

    /// <summary>The column's name, unquoted.</summary>
    public string Name { get; }

    /// <summary>The OID of the column's type.</summary>
    public uint TypeOid { get; }

    /// <summary>The type's modifier (<c>atttypmod</c>), which holds a length or a precision. -1 when there is none.</summary>
    public int TypeModifier { get; }

    /// <summary>The type's name as in <c>pg_type</c>, such as <c>int4</c> or <c>_text</c>.</summary>
    public string TypeName { get; }

    internal int Index { get; }

    internal PgType Type { get; }

    /// <summary><c>"name":</c>, escaped once.</summary>
    internal byte[] JsonName { get; }

    /// <inheritdoc/>
    public override string ToString() => Name;
}
