namespace CdcService.Replication.PgOutput;

/// <summary>How much of the old row an Update or Delete carries.</summary>
internal enum OldRowKind : byte
{
    None = (byte)'N',

    /// <summary>The replica identity's columns. The others are sent as NULL, whatever they held.</summary>
    Key = (byte)'K',

    Full = (byte)'O',
}
