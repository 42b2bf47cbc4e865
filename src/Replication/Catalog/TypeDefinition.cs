namespace CdcService.Replication.Catalog;

internal enum TypeKind
{
    Scalar,
    Array,
    Domain,
    Composite,
}

/// <summary>What conversion needs to know of a type. It is kept in the state, since a backlog may outlive the type.</summary>
/// <param name="Name">As in <c>pg_type</c>.</param>
/// <param name="Kind">How its text is built.</param>
/// <param name="Inner">An array's element type, or a domain's base type.</param>
/// <param name="Delimiter">What separates values of this type in an array.</param>
/// <param name="Layouts">The shapes that a composite has been seen with, oldest first.</param>
/// <param name="Modifier">What a domain gives its base type.</param>
/// <param name="Labels">An enum's, in order.</param>
/// <param name="OperatorSchema">See <see cref="DataType.OperatorSchema"/>.</param>
internal sealed record TypeDefinition(
    string Name, TypeKind Kind, uint Inner, char Delimiter, CompositeLayout[] Layouts, int Modifier = -1, string[]? Labels = null, string? OperatorSchema = null)
{
    /// <summary>Types with a lower OID are built in, and never change.</summary>
    public const uint FirstUserOid = 10000;

    public IEnumerable<uint> Parts() => Inner != 0 ? [Inner] : Layouts.SelectMany(layout => layout.Fields, (_, field) => field.Type);
}

/// <param name="Fields">The fields, in order.</param>
/// <param name="Xids">The transactions that last touched each field, dropped ones too, oldest first. The last gave the type this shape.</param>
/// <param name="SeenAt">Where the log ended when the shape was first seen.</param>
/// <param name="OnlyGrew">No field was ever dropped, so each earlier shape is a beginning of this one.</param>
internal sealed record CompositeLayout(FieldDefinition[] Fields, uint[] Xids, Lsn SeenAt, bool OnlyGrew)
{
    /// <summary>Whether a transaction came after the change. ALTER TYPE does not wait for writers, so between concurrent ones the xid decides.</summary>
    public bool Precedes(Transaction transaction) => transaction.CommitLsn >= SeenAt || Xids.Length == 0 || !Catalog.Xids.IsSoonAfter(Xids[^1], transaction.Xid + 1);

    /// <summary>Whether a transaction that came before this shape also came after some change since <paramref name="earlier"/>.</summary>
    public bool WasUnderWay(CompositeLayout earlier, Transaction transaction) => Xids.Except(earlier.Xids).Any(xid => Catalog.Xids.IsSoonAfter(transaction.Xid, xid));
}

internal sealed record FieldDefinition(string Name, uint Type);
