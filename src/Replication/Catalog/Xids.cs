namespace CdcService.Replication.Catalog;

internal static class Xids
{
    /// <summary>Transaction ids wrap around, and the server keeps those in use within half the circle of each other.</summary>
    public static bool AtOrAfter(uint xid, uint other) => unchecked((int)(xid - other)) >= 0;

    /// <summary>Like <see cref="AtOrAfter"/>, for an xid from the catalog, which may be from any number of wraparounds ago.</summary>
    public static bool IsSoonAfter(uint xid, uint other) => unchecked(xid - other) < 1 << 28;
}
