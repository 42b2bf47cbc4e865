namespace CdcService.Replication.Copying;

/// <summary>The rows that were asked for would not fit in memory.</summary>
internal sealed class ChunkTooLargeException : Exception;
