using CdcService.Replication.Catalog;

namespace CdcService.Replication.State;

/// <summary>The progress of one sink's job while the service runs. The lock of <see cref="BackfillState"/> guards it.</summary>
internal sealed class Backfill(string sink, BackfillJob job)
{
    public string Sink => sink;

    /// <summary>What is left of the job after the rows that the sink has acknowledged. This is what is saved.</summary>
    public BackfillJob Acknowledged { get; set; } = job with { Passed = 0 };

    /// <summary>What is left of the job after the rows that the sink has been given, acknowledged or not.</summary>
    public BackfillJob Sent { get; set; } = job with { Passed = 0 };

    /// <summary>
    /// The rows to read again by key, because the scan may miss them. It is null until the table is measured,
    /// since no row can escape the scan before then.
    /// </summary>
    public RereadSet? Rereads { get; set; } = job.Left is null ? null : new RereadSet(job.Keys);

    /// <summary>
    /// Whether the scan's last rows are in the stream. The sink then gets every row, except those that are to be read again.
    /// </summary>
    public bool IsScanned { get; set; }

    /// <summary>Whether everything has been sent, so that the job only waits for its last acknowledgement.</summary>
    public bool IsSent { get; set; }

    /// <summary>Whether <see cref="OpenWriters"/> knows the open transactions that have written to the job's table.</summary>
    public bool KnowsWriters { get; set; }

    /// <summary>The job is left alone until <see cref="Environment.TickCount64"/> reaches this, as after a failure.</summary>
    public long RetryAt { get; set; }

    /// <summary>How long the job was left alone after the server last refused it. The next pause grows from this.</summary>
    public TimeSpan LastPause { get; init; }
}
