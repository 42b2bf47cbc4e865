namespace CdcService.Replication;

/// <summary>
/// A failure of a sink that retrying cannot cure. It stops the sink, as a <see cref="CdcException"/> does. Any other
/// exception is retried.
/// </summary>
/// <param name="message">The cause and the fix.</param>
/// <param name="innerException">What led to it.</param>
public sealed class SinkException(string message, Exception? innerException = null) : Exception(message, innerException)
{
    /// <summary>The change that the destination will never take, if one is to blame.</summary>
    public Position? Position { get; init; }
}
