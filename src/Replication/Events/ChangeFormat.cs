using System.Buffers;

namespace CdcService.Replication;

/// <summary>
/// Turns a change into bytes. Sinks whose formats are equal share the result of <see cref="Change.Encode"/>, so a
/// format is immutable, safe to call from several threads, and compares by its settings.
/// </summary>
public abstract class ChangeFormat
{
    /// <summary>Writes the change's event, with no line break. A format that makes none of it writes nothing; one that makes several puts a line break between them.</summary>
    /// <remarks>The change marks the start and end of its transaction only for a sink that <see cref="SinkRegistration.CountsTransactions"/>.</remarks>
    public abstract void Write(Change change, IBufferWriter<byte> output);
}
