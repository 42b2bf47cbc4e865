namespace CdcService.Replication.Catalog;

internal enum TypeKind
{
    Scalar,
    Array,
    Domain,
    Composite,
}

/// <summary>
/// What must be known of a type to convert its values. It is kept in the state, because the type may be dropped while a
/// backlog still has values of it.
/// </summary>
/// <param name="Name">Its name in <c>pg_type</c>.</param>
/// <param name="Kind">How the text of its values is structured.</param>
/// <param name="Inner">An array's element type, or a domain's base type.</param>
/// <param name="Delimiter">What separates values of this type in an array.</param>
/// <param name="Layouts">The shapes that a composite has been seen with, oldest first.</param>
/// <param name="Modifier">The type modifier that a domain gives its base type.</param>
/// <param name="Labels">An enum's labels, in order.</param>
/// <param name="OperatorSchema">See <see cref="DataType.OperatorSchema"/>.</param>
internal sealed record TypeDefinition(
    string Name,
    TypeKind Kind,
    uint Inner,
    char Delimiter,
    CompositeLayout[] Layouts,
    int Modifier = -1,
    string[]? Labels = null,
    string? OperatorSchema = null)
{
    /// <summary>Types with a lower OID are built in, and never change.</summary>
    public const uint FirstUserOid = 10000;

    /// <summary>The types that this one is directly made of: its inner type, or the fields' types in all its layouts.</summary>
    public IEnumerable<uint> Parts() => Inner != 0 ? [Inner] : Layouts.SelectMany(layout => layout.Fields, (_, field) => field.Type);
}

/// <summary>One shape that a composite type has had.</summary>
/// <param name="Fields">The fields, in order.</param>
/// <param name="Xids">
/// The transactions that last altered each field, including dropped fields, oldest first. The last of them gave the type
/// this shape.
/// </param>
/// <param name="SeenAt">Where the WAL ended when the shape was first seen.</param>
/// <param name="OnlyGrew">Whether no field was ever dropped, so that each earlier shape is a prefix of this one.</param>
internal sealed record CompositeLayout(FieldDefinition[] Fields, uint[] Xids, Lsn SeenAt, bool OnlyGrew)
{
    /// <summary>
    /// Whether the type got this shape before a transaction. ALTER TYPE does not wait for writers, so if the two may have
    /// run at the same time, the order of their xids decides.
    /// </summary>
    public bool Precedes(Transaction transaction) =>
        transaction.CommitLsn >= SeenAt || Xids.Length == 0 || !Catalog.Xids.IsSoonAfter(Xids[^1], transaction.Xid + 1);

    /// <summary>
    /// For a transaction that came before this shape, whether the type had already been altered since
    /// <paramref name="earlier"/>. If so, the transaction wrote with a shape between the two.
    /// </summary>
    public bool WasUnderWay(CompositeLayout earlier, Transaction transaction) =>
        Xids
            .Except(earlier.Xids)
            .Any(xid => Catalog.Xids.IsSoonAfter(transaction.Xid, xid));
}

internal sealed record FieldDefinition(string Name, uint Type);
