using System.Buffers;

namespace CdcService.Replication;

/// <summary>
/// Turns a change into bytes. Sinks whose formats are equal share the result of <see cref="Change.Encode"/>, so a
/// format is immutable, safe to call from several threads, and compares by its settings.
/// </summary>
public abstract class ChangeFormat
{
    /// <summary>Whether the events need <see cref="Change.TransactionCount"/>.</summary>
    public virtual bool CountsTransactions => false;

    /// <summary>Whether the format has events for an operation. A sink in this format is not given the others.</summary>
    public virtual bool Writes(Operation operation) => true;

    /// <summary>
    /// Whether a change counts in its <see cref="TransactionCount"/>. A format that counts also gets the truncates that it does not
    /// write, so that it can still mark where their transactions begin and end.
    /// </summary>
    public virtual bool Counts(Change change) => Writes(change.Operation);

    /// <summary>
    /// Writes the change's event, with no line break after it. If the format has no event for the change, it writes nothing.
    /// If it has several, it puts a line break between them.
    /// </summary>
    /// <remarks>
    /// The change marks the start and end of its transaction only for a sink that sets
    /// <see cref="SinkRegistration.CountsTransactions"/>.
    /// </remarks>
    public abstract void Write(Change change, IBufferWriter<byte> output);
}
