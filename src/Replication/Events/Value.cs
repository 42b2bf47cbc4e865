using System.Buffers;
using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>One column's value in one row.</summary>
public readonly struct Value
{
    private readonly ChangeBuffer _buffer;
    private readonly Cell _cell;

    internal Value(ChangeBuffer buffer, Column column, Cell cell)
    {
        _buffer = buffer;
        Column = column;
        _cell = cell;
    }

    /// <summary>The column.</summary>
    public Column Column { get; }

    /// <summary>Whether the value is present, NULL, unchanged or absent.</summary>
    public ValueKind Kind => _cell.Kind;

    /// <summary>PostgreSQL's text form in UTF-8. Empty unless the value is present. Valid until the batch is acknowledged.</summary>
    public ReadOnlySpan<byte> Text => _buffer.Text(_cell);

    /// <summary>
    /// The value as a .NET type: <see cref="string"/>, <see cref="bool"/>, integer and floating-point types,
    /// <see cref="decimal"/>, <see cref="System.Numerics.BigInteger"/>, <see cref="Guid"/>, date and time types,
    /// <c>byte[]</c>, <see cref="System.Text.Json.JsonElement"/>, or a nullable or one-dimensional array of these.
    /// NULL gives null.
    /// </summary>
    /// <exception cref="InvalidOperationException">The value is unchanged or absent, so it is not known.</exception>
    /// <exception cref="InvalidCastException">The type cannot hold the value exactly, or cannot hold NULL.</exception>
    public T? Get<T>()
    {
        ThrowIfUnknown();
        try
        {
            return ValueReaders.Read<T>(Column.Type, Text, Kind == ValueKind.Null);
        }
        catch (Exception e) when (e is FormatException or OverflowException or ArgumentOutOfRangeException)
        {
            // The parsers' messages quote the value, which must not reach a log.
            var type = Nullable.GetUnderlyingType(typeof(T)) ?? typeof(T);
            if (Kind == ValueKind.Null)
                throw new InvalidCastException($"Column \"{Column}\" is NULL. Read it as a nullable {type.Name}.");

            throw new InvalidCastException(
                $"This value of column \"{Column}\" ({Column.DataType.Name}) does not fit {type.Name} exactly. "
                + "Read it as a wider type, or as a string.");
        }
    }

    /// <summary>Writes what the server's <c>to_json</c> gives for the value, on one line.</summary>
    /// <param name="output">Receives UTF-8.</param>
    /// <param name="bigNumbersAsStrings">Quote <c>bigint</c> and <c>numeric</c> values, which JavaScript would round.</param>
    /// <exception cref="InvalidOperationException">The value is unchanged or absent, so it is not known.</exception>
    public void WriteJson(IBufferWriter<byte> output, bool bigNumbersAsStrings = false)
    {
        ThrowIfUnknown();
        var json = new JsonWriter(output, bigNumbersAsStrings);
        if (Kind == ValueKind.Null)
            json.Write("null"u8);
        else
            Column.Type.WriteJson(ref json, Text);
        json.Flush();
    }

    /// <summary>The text, or the kind in parentheses.</summary>
    public override string ToString() => Kind == ValueKind.Present ? Encoding.UTF8.GetString(Text) : $"({Kind})";

    private void ThrowIfUnknown()
    {
        if (Kind is ValueKind.Unchanged or ValueKind.Absent)
            throw new InvalidOperationException($"The value of column \"{Column}\" is not known: it is {Kind}. Check Kind first.");
    }
}
