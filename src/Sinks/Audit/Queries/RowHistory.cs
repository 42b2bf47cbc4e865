using System.Buffers;
using System.Text;
using CdcService.Sinks.Audit.Records;

namespace CdcService.Sinks.Audit.Queries;

/// <summary>
/// Picks one key's records out of those of its table, and follows the row through them. Where the server sent no old values, they
/// are taken from the record before.
/// </summary>
/// <param name="key">The row's key.</param>
/// <param name="until">Later records are left out.</param>
internal sealed class RowHistory(KeyText key, DateTime until)
{
    public const string MayBeStale =
        "A row whose last records here are from before the log was erasable may have changed or gone in records that were erased.";

    private readonly ArrayBufferWriter<byte> _scratch = new();

    public List<AuditEntry> Steps { get; } = [];

    /// <summary>The row after the last step, each value as JSON text. Null when it does not exist.</summary>
    public OrderedDictionary<string, string>? Row { get; private set; }

    /// <summary>The key's columns, once a record of the table has been seen that shows them.</summary>
    public string[]? KeyColumns { get; private set; }

    /// <summary>Whether the last step could not have been erased, so that later ones may have been.</summary>
    public bool EndsUnerasable { get; private set; }

    public bool HasErased { get; private set; }

    public void Add(ReadOnlyMemory<byte> line)
    {
        var tail = RecordTail.Of(line.Span)!.Value;
        var fields = new RecordFields(line.Span, tail);
        HasErased |= tail.IsErased;
        if (tail.IsErased || fields.Operation.SequenceEqual("ddl"u8))
            return;

        var isHere = false;
        var wasHere = fields.IsTruncate && Row is not null;
        if (fields.HasKey)
        {
            KeyColumns = fields.KeyColumns();
            _scratch.ResetWrittenCount();
            fields.WriteKey(_scratch, 0);
            isHere = IsTheKey();
            _scratch.ResetWrittenCount();
            wasHere = fields.TryWriteOldKey(_scratch, 0) && IsTheKey();
        }

        // A truncate never has a key. Any other record without one shows that the table has no key columns.
        if (!fields.IsTruncate)
            KeyColumns ??= [];
        if (!(isHere || wasHere) || fields.Time > until)
            return;
        var step = new AuditEntry(line, Row is null ? null : new(Row));
        Steps.Add(step);
        EndsUnerasable = fields.HasKey && !tail.IsErasable;
        Row = isHere && step.Operation != "delete" ? step.After : null;
    }

    private bool IsTheKey() => key.Matches(KeyColumns!, Encoding.UTF8.GetString(_scratch.WrittenSpan).Split('\0'));
}
