using System.Buffers.Binary;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Connections;

/// <summary>Rewrites a stream's messages with their names and values in UTF-8, as the server would if it could convert them all.</summary>
internal sealed class MessageTranscoder(ServerEncoding encoding)
{
    private readonly PooledList<byte> _output = new();
    private bool _isInSegment;

    /// <summary>The message that was converted last. It is valid until the next call of <see cref="Convert"/>.</summary>
    public ReadOnlySpan<byte> Message => _output.Span;

    public void Convert(ReadOnlySpan<byte> message)
    {
        var kind = MessageReader.KindOf(message);
        var reader = new MessageReader(message, kind);

        // Only a message between Stream Start and Stream Stop begins with an xid.
        var xidLength = _isInSegment ? 4 : 0;
        _output.Clear();
        _output.Add(message[0]);
        switch (kind)
        {
            case MessageKind.Insert or MessageKind.Update or MessageKind.Delete:
                // The relation's OID is followed by one or two rows.
                Copy(ref reader, xidLength + 4);
                while (reader.Remaining > 0)
                    ConvertTuple(ref reader);
                break;
            case MessageKind.Relation:
                // The OID is followed by the schema, the name, the replica identity and the number of columns.
                ConvertString(ref reader, after: xidLength + 4);
                ConvertString(ref reader, after: 0);
                Copy(ref reader, 3);
                while (reader.Remaining > 0)
                {
                    // A column has a byte of flags, its name, its type's OID and its type modifier.
                    ConvertString(ref reader, after: 1);
                    Copy(ref reader, 8);
                }

                break;
            case MessageKind.Type:
                // The OID is followed by the schema and the name.
                ConvertString(ref reader, after: xidLength + 4);
                ConvertString(ref reader, after: 0);
                break;
            case MessageKind.StreamStart or MessageKind.StreamStop:
                _isInSegment = kind == MessageKind.StreamStart;
                break;
            case var _ when OffsetOfName(kind, xidLength) is { } offset:
                ConvertString(ref reader, offset);
                break;
        }

        Copy(ref reader, reader.Remaining);
    }

    /// <summary>
    /// For a message with a single name, returns how many bytes lie between the kind and that name. The name is a logical
    /// message's prefix, an origin's name or a prepared transaction's identifier.
    /// </summary>
    /// <param name="kind">The kind of message.</param>
    /// <param name="xid">The length in bytes of the xid that a streamed message begins with, or zero.</param>
    private static int? OffsetOfName(MessageKind kind, int xid) => kind switch
    {
        MessageKind.Message => xid + 9,
        MessageKind.Origin => 8,
        MessageKind.BeginPrepare => 28,
        MessageKind.Prepare or MessageKind.StreamPrepare or MessageKind.CommitPrepared => 29,
        MessageKind.RollbackPrepared => 37,
        _ => null,
    };

    private ReadOnlySpan<byte> Copy(ref MessageReader reader, int count)
    {
        var bytes = reader.Bytes(count, "field");
        _output.AddRange(bytes);
        return bytes;
    }

    /// <summary>Copies <paramref name="after"/> bytes as they are, and converts the zero-terminated string that follows.</summary>
    private void ConvertString(ref MessageReader reader, int after)
    {
        Copy(ref reader, after);
        encoding.ToUtf8(reader.RawString("name"), _output);
        _output.Add(0);
    }

    private void ConvertTuple(ref MessageReader reader)
    {
        // A row begins with a marker byte and the number of its columns.
        var header = Copy(ref reader, 3);
        for (var count = BinaryPrimitives.ReadUInt16BigEndian(header[1..]); count > 0; count--)
        {
            // A NULL or an unchanged value has no length and no bytes.
            var valueKind = Copy(ref reader, 1)[0];
            if (valueKind is (byte)'n' or (byte)'u')
                continue;

            // Converting can change the value's length, so the copied length is overwritten afterwards.
            var lengthAt = _output.Count;
            var length = BinaryPrimitives.ReadInt32BigEndian(Copy(ref reader, 4));
            encoding.ToUtf8(reader.Bytes(length, "value"), _output);
            var convertedLength = _output.Count - lengthAt - 4;
            BinaryPrimitives.WriteInt32BigEndian(_output.Span[lengthAt..], convertedLength);
        }
    }
}
