namespace CdcService.Replication.Errors;

/// <summary>
/// The source cannot be streamed from now, but a later try may succeed. The message is worded to continue a sentence.
/// </summary>
internal sealed class SourceUnavailableException(string message, Exception? innerException = null) : Exception(message, innerException)
{
    /// <summary>Whether this is part of normal operation, and so needs no warning.</summary>
    public bool IsExpected { get; init; }

    /// <summary>Whether the cause passes by itself. It does not suggest a wrong configuration, so even a first run waits.</summary>
    public bool EndsByItself { get; init; }

    public static SourceUnavailableException ShuttingDown(Exception cause) =>
        new("the server is shutting down", cause) { IsExpected = true };
}
