using System.Buffers;
using System.Collections;
using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>A row, or a row's key: values in the table's column order, converted only when asked.</summary>
public readonly struct Row : IReadOnlyList<Value>
{
    private readonly ChangeBuffer _buffer;
    private readonly Table _table;
    private readonly Column[] _columns;
    private readonly int _first;

    internal Row(ChangeBuffer buffer, Table table, Column[] columns, int first)
    {
        _buffer = buffer;
        _table = table;
        _columns = columns;
        _first = first;
    }

    /// <summary>How many values there are: one for each column of the table, or of its key.</summary>
    public int Count => _columns.Length;

    private ReadOnlySpan<Cell> Cells => _buffer.Row(_first, _table.AllColumns.Length);

    /// <summary>The value at an index below <see cref="Count"/>.</summary>
    public Value this[int index] => new(_buffer, _columns[index], Cells[_columns[index].Index]);

    /// <summary>The value of a column. In a key, the table's other columns are <see cref="ValueKind.Absent"/>.</summary>
    /// <exception cref="KeyNotFoundException">The table has no such column.</exception>
    public Value this[string name]
    {
        get
        {
            var column = _table.Find(name)
                ?? throw new KeyNotFoundException($"{_table} has no column \"{name}\". It has: {string.Join(", ", _table.Columns)}.");
            var included = _columns == _table.AllColumns || Array.IndexOf(_columns, column) >= 0;
            return new Value(_buffer, column, included ? Cells[column.Index] : Cell.Absent);
        }
    }

    /// <summary>A column's value as a .NET type. See <see cref="Value.Get{T}"/>.</summary>
    public T? Get<T>(string name) => this[name].Get<T>();

    /// <summary>
    /// Writes what the server's <c>to_json</c> gives for the row, on one line. Unchanged and absent columns are left out.
    /// </summary>
    /// <param name="output">Receives UTF-8.</param>
    /// <param name="bigNumbersAsStrings">Quote <c>bigint</c> and <c>numeric</c> values, which JavaScript would round.</param>
    public void WriteJson(IBufferWriter<byte> output, bool bigNumbersAsStrings = false)
    {
        var json = new JsonWriter(output, bigNumbersAsStrings);
        var cells = Cells;
        var bytes = _buffer.Bytes.Span;
        var first = true;
        json.Write('{');
        foreach (var column in _columns)
        {
            var cell = cells[column.Index];
            if (cell.Kind is ValueKind.Unchanged or ValueKind.Absent)
                continue;
            json.Separate(ref first);
            json.Write(column.JsonName);
            if (cell.Kind == ValueKind.Null)
                json.Write("null"u8);
            else
                column.Type.WriteJson(ref json, bytes.Slice(cell.Offset, cell.Length));
        }

        json.Write('}');
        json.Flush();
    }

    /// <summary>The row as JSON.</summary>
    public override string ToString()
    {
        using var json = new PooledList<byte>();
        WriteJson(json);
        return Encoding.UTF8.GetString(json.Span);
    }

    /// <inheritdoc/>
    public IEnumerator<Value> GetEnumerator()
    {
        for (var i = 0; i < Count; i++)
            yield return this[i];
    }

    IEnumerator IEnumerable.GetEnumerator() => GetEnumerator();

    /// <summary>Narrows the row to some columns. All others are then absent.</summary>
    internal Row Only(Column[] columns) => new(_buffer, _table, columns, _first);
}
