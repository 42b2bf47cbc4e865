namespace CdcService.Replication;

internal static class Xids
{
    /// <summary>Transaction ids wrap around, and the server keeps those in use within half the circle of each other.</summary>
    public static bool AtOrAfter(uint xid, uint other) => unchecked((int)(xid - other)) >= 0;
}
