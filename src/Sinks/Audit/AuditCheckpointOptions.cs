namespace CdcService.Sinks;

/// <summary>How an audit log is signed, and where copies of the signed records go.</summary>
public sealed class AuditCheckpointOptions
{
    /// <summary>The path of a PEM file with an ECDSA or RSA private key.</summary>
    public required string PrivateKey { get; set; }

    /// <summary>How often the head is signed while the log grows. It is also signed at each segment's end, and at a stop.</summary>
    public TimeSpan Interval { get; set; } = TimeSpan.FromMinutes(1);

    /// <summary>A file outside the log's directory, to which each signed record is appended.</summary>
    public string? File { get; set; }

    /// <summary>An address to which each signed record is posted.</summary>
    public string? Url { get; set; }

    /// <summary>A token for bearer authentication at <see cref="Url"/>.</summary>
    public string? BearerToken { get; set; }

    /// <summary>A PEM file with the authorities to trust instead of the system's.</summary>
    public string? CaCertificate { get; set; }
}
