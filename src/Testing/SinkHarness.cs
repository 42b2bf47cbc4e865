using CdcService.Replication;

namespace CdcService.Testing;

/// <summary>
/// A sink with an empty destination. It is given inserts and updates of <c>public.items (id int primary key, note text)</c>.
/// </summary>
public sealed class SinkHarness
{
    /// <summary>Opens a new sink on the destination.</summary>
    public required Func<CancellationToken, ValueTask<ISink>> Open { get; init; }

    /// <summary>
    /// Reads what the destination holds, without the sink's help: each event's row in the order of a log, or each row of a store.
    /// </summary>
    public required Func<Task<IEnumerable<(int Id, string Note)>>> Read { get; init; }

    /// <summary>
    /// Makes the destination unable to take writes, and returns what repairs it. Null leaves outages and cancellation untested.
    /// </summary>
    public Func<Task<Func<Task>>>? Break { get; init; }

    /// <summary>
    /// For an <see cref="IBookmarkSink"/>: takes a backup of the destination as an operator would, and returns what restores
    /// it. No sink is open at either time. Null leaves restoring untested.
    /// </summary>
    public Func<Task<Func<Task>>>? Backup { get; init; }
}

/// <summary>A sink has broken the contract of <see cref="ISink"/>.</summary>
public sealed class ConformanceException : Exception
{
    internal ConformanceException(string message)
        : base(message)
    {
    }
}
