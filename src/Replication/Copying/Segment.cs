namespace CdcService.Replication.Copying;

/// <summary>
/// A range of one leaf's row addresses (<c>ctid</c>), each held as one number. The addresses are valid only as long as
/// the leaf keeps this filenode.
/// </summary>
internal sealed record Segment(uint Leaf, uint Filenode, long Next, long End)
{
    /// <summary>The addresses set aside for each page, which are more than the rows that fit in a page of any size.</summary>
    public const int AddressesPerPage = 2048;

    public string Condition() => $"ctid >= {Address(Next)} and ctid < {Address(End)}";

    private static string Address(long number) => $"'({number / AddressesPerPage},{number % AddressesPerPage})'";
}
