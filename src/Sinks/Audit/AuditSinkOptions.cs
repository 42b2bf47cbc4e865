namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Audit"/>. Set <see cref="Directory"/> or <see cref="Connection"/>.</summary>
public sealed class AuditSinkOptions
{
    /// <summary>Where the log's segments are kept.</summary>
    public string? Directory { get; set; }

    /// <summary>The size at which a segment is closed.</summary>
    public long SegmentBytes { get; set; } = 64 * 1024 * 1024;

    /// <summary>A PostgreSQL database to keep the log in instead. It may be the source.</summary>
    public string? Connection { get; set; }

    /// <summary>The table in that database, as <c>schema.table</c>.</summary>
    public string Table { get; set; } = "cdc.audit";

    /// <summary>A secret that makes the chain an HMAC, so that nobody can forge a log without it.</summary>
    public string? Key { get; set; }

    /// <summary>The events' format.</summary>
    public JsonFormat Format { get; set; } = new();
}
