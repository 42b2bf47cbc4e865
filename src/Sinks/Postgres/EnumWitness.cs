using System.Buffers;
using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// The pipeline learns which enum labels a sink was sent when it converts them to JSON. That is how it notices a label that was
/// added, used and renamed between two looks at the catalog. This sink needs no JSON, so it converts just those values.
/// </summary>
internal sealed class EnumWitness
{
    private readonly ArrayBufferWriter<byte> _discarded = new();
    private Table? _table;
    private int[] _columns = [];

    public void ShowLabels(ChangeBatch batch)
    {
        for (var i = 0; i < batch.Count; i++)
        {
            var change = batch[i];
            if (change.Table != _table)
                Choose(change.Table);
            if (_columns.Length == 0 || change is not { Transaction: not null, After: { } row })
                continue;
            foreach (var column in _columns)
            {
                _discarded.ResetWrittenCount();
                if (row[column].Kind == ValueKind.Present)
                    row[column].WriteJson(_discarded);
            }
        }
    }

    private static bool MayHaveLabels(DataType type) =>
        type.Labels is not null || type.IsComposite || (type.Element is { } element && MayHaveLabels(element));

    private void Choose(Table? table)
    {
        _table = table;
        _columns = [];
        for (var i = 0; i < table?.Columns.Count; i++)
        {
            if (MayHaveLabels(table.Columns[i].DataType))
                _columns = [.. _columns, i];
        }
    }
}
