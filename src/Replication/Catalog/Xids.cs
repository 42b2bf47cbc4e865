namespace CdcService.Replication.Catalog;

internal static class Xids
{
    /// <summary>
    /// Whether <paramref name="xid"/> is the same as <paramref name="other"/> or later. Transaction ids wrap around, but the
    /// server keeps those in use within half of the 32-bit range of each other, so the sign of the difference tells.
    /// </summary>
    public static bool AtOrAfter(uint xid, uint other) => unchecked((int)(xid - other)) >= 0;

    /// <summary>
    /// Like <see cref="AtOrAfter"/>, but only a short way after counts. It is for an xid from the catalog, which may be
    /// from any number of wraparounds ago.
    /// </summary>
    public static bool IsSoonAfter(uint xid, uint other) => unchecked(xid - other) < 1 << 28;
}
