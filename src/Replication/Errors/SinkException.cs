namespace CdcService.Replication;

/// <summary>A sink's failure that retrying cannot cure. A <see cref="CdcException"/> stops the sink too. Any other exception is retried.</summary>
/// <param name="message">The cause and the fix.</param>
/// <param name="innerException">What led to it.</param>
public sealed class SinkException(string message, Exception? innerException = null) : Exception(message, innerException)
{
    /// <summary>The change that the destination will never take, if one is to blame.</summary>
    public Position? Position { get; init; }
}
