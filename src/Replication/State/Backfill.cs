using CdcService.Replication.Catalog;

namespace CdcService.Replication.State;

/// <summary>One sink's job while the service runs. <see cref="BackfillState"/> guards it.</summary>
internal sealed class Backfill(string sink, BackfillJob job)
{
    public string Sink => sink;

    /// <summary>What is left of it after all that the sink has acknowledged. This is what is saved.</summary>
    public BackfillJob Acknowledged { get; set; } = job;

    /// <summary>What is left of it after all that the sink has been given.</summary>
    public BackfillJob Sent { get; set; } = job;

    /// <summary>Null while no row can escape the scan: before the table is measured, and after the last row is sent.</summary>
    public RereadSet? Rereads { get; set; } = job.Left is null ? null : new RereadSet(job.Keys);

    /// <summary>The scan's last rows are in the stream, so the sink has every row that is not to be read again.</summary>
    public bool IsScanned { get; set; }

    /// <summary>Only the last acknowledgement is missing.</summary>
    public bool IsSent { get; set; }

    /// <summary>Its table's open writers are known to <see cref="OpenWriters"/>.</summary>
    public bool KnowsWriters { get; set; }

    /// <summary>It failed, and is left alone until <see cref="Environment.TickCount64"/> reaches this.</summary>
    public long RetryAt { get; set; }

    /// <summary>How long it was left alone after the server last refused it.</summary>
    public TimeSpan LastPause { get; init; }
}
