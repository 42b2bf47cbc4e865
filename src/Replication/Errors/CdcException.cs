namespace CdcService.Replication;

/// <summary>What kind of action a <see cref="CdcException"/> asks for.</summary>
public enum CdcErrorKind
{
    /// <summary>The server, a sink or the machine is not in a state that allows the work.</summary>
    Failure,

    /// <summary>The options are wrong.</summary>
    Configuration,

    /// <summary>Continuity with what was delivered cannot be shown. An operator has to decide.</summary>
    Gap,
}

/// <summary>An error that retrying does not cure. The message names the cause and the fix, and holds no secret.</summary>
public class CdcException(CdcErrorKind kind, string message, Exception? innerException = null) : Exception(message, innerException)
{
    /// <summary>What kind of action is needed.</summary>
    public CdcErrorKind Kind { get; } = kind;
}
