using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>
/// The one place that decides what the server is told. A position is confirmable when every sink has acknowledged all
/// up to it and those checkpoints have been saved. It moves back only for a server that may have lost the end of its log.
/// </summary>
internal sealed class ConfirmationLedger
{
    private readonly Dictionary<string, Checkpoint> _acknowledged;
    private Lsn _confirmable;

    /// <param name="saved">Each sink's checkpoint, as it stands in the state.</param>
    public ConfirmationLedger(IReadOnlyDictionary<string, Checkpoint> saved)
    {
        _acknowledged = new Dictionary<string, Checkpoint>(saved);
        Saved(saved);
    }

    public Lsn Confirmable
    {
        get
        {
            lock (_acknowledged)
                return _confirmable;
        }
    }

    /// <summary>Records that a sink has acknowledged everything up to a checkpoint.</summary>
    public void Acknowledge(string sink, Checkpoint checkpoint)
    {
        lock (_acknowledged)
            _acknowledged[sink] = _acknowledged[sink].Max(checkpoint);
    }

    /// <summary>Takes back a sink's progress through a stretch of the log that had no change for it.</summary>
    public void Rewind(string sink, Checkpoint checkpoint)
    {
        lock (_acknowledged)
        {
            _acknowledged[sink] = _acknowledged[sink].Min(checkpoint);
            _confirmable = Lsn.Min(_confirmable, checkpoint.Resume);
        }
    }

    /// <summary>Returns the checkpoints to save next.</summary>
    /// <param name="earliestNeeded">Gives the LSN from which a sink must be able to resume, even if it has acknowledged more.</param>
    public Dictionary<string, Checkpoint> Acknowledged(Func<string, Lsn?>? earliestNeeded = null)
    {
        Dictionary<string, Checkpoint> acknowledged;
        lock (_acknowledged)
            acknowledged = _acknowledged.ToDictionary();
        return acknowledged.ToDictionary(sink => sink.Key, sink => HeldBack(sink.Key, sink.Value));

        Checkpoint HeldBack(string sink, Checkpoint checkpoint)
        {
            var needed = earliestNeeded?.Invoke(sink) ?? checkpoint.Resume;
            return checkpoint with { Resume = Lsn.Min(checkpoint.Resume, needed) };
        }
    }

    /// <summary>
    /// Records that the checkpoints from <see cref="Acknowledged"/> are durable, which makes them confirmable. If they were
    /// confirmed first, a crash could leave the slot ahead of the state, and that would look like a gap.
    /// </summary>
    public void Saved(IReadOnlyDictionary<string, Checkpoint> checkpoints)
    {
        lock (_acknowledged)
            _confirmable = Lsn.Max(_confirmable, checkpoints.Values.Min(checkpoint => checkpoint.Resume));
    }
}
