namespace CdcService.Replication.Errors;

/// <summary>The source cannot be streamed from now, and may be later. The message continues a sentence.</summary>
internal sealed class SourceUnavailableException(string message, Exception? innerException = null) : Exception(message, innerException)
{
    /// <summary>It is part of normal operation, and no cause for a warning.</summary>
    public bool IsExpected { get; init; }

    /// <summary>It says nothing against the configuration, so even a first run waits.</summary>
    public bool EndsByItself { get; init; }

    public static SourceUnavailableException ShuttingDown(Exception cause) => new("the server is shutting down", cause) { IsExpected = true };
}
