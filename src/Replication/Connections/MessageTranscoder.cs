using System.Buffers.Binary;
using CdcService.Replication.PgOutput;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Connections;

/// <summary>Rewrites a stream's messages with their names and values in UTF-8, as the server would if it could convert them all.</summary>
internal sealed class MessageTranscoder(ServerEncoding encoding)
{
    private readonly PooledList<byte> _output = new();
    private bool _isInSegment;

    /// <summary>The last message. It is valid until the next call.</summary>
    public ReadOnlySpan<byte> Message => _output.Span;

    public void Convert(ReadOnlySpan<byte> message)
    {
        var kind = MessageReader.KindOf(message);
        var reader = new MessageReader(message, kind);
        var xid = _isInSegment ? 4 : 0;
        _output.Clear();
        _output.Add(message[0]);
        switch (kind)
        {
            case MessageKind.Insert or MessageKind.Update or MessageKind.Delete:
                Copy(ref reader, xid + 4);
                while (reader.Remaining > 0)
                    ConvertTuple(ref reader);
                break;
            case MessageKind.Relation:
                ConvertString(ref reader, after: xid + 4);
                ConvertString(ref reader, after: 0);
                Copy(ref reader, 3);
                while (reader.Remaining > 0)
                {
                    ConvertString(ref reader, after: 1);
                    Copy(ref reader, 8);
                }

                break;
            case MessageKind.Type:
                ConvertString(ref reader, after: xid + 4);
                ConvertString(ref reader, after: 0);
                break;
            case MessageKind.StreamStart or MessageKind.StreamStop:
                _isInSegment = kind == MessageKind.StreamStart;
                break;
            case var _ when OffsetOfName(kind, xid) is { } offset:
                ConvertString(ref reader, offset);
                break;
        }

        Copy(ref reader, reader.Remaining);
    }

    /// <summary>Where the one name is in a message that has one: a prefix, an origin or a prepared transaction's.</summary>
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

    private void ConvertString(ref MessageReader reader, int after)
    {
        Copy(ref reader, after);
        encoding.ToUtf8(reader.RawString("name"), _output);
        _output.Add(0);
    }

    private void ConvertTuple(ref MessageReader reader)
    {
        for (var count = BinaryPrimitives.ReadUInt16BigEndian(Copy(ref reader, 3)[1..]); count > 0; count--)
        {
            if (Copy(ref reader, 1)[0] is (byte)'n' or (byte)'u')
                continue;
            var lengthAt = _output.Count;
            var length = BinaryPrimitives.ReadInt32BigEndian(Copy(ref reader, 4));
            encoding.ToUtf8(reader.Bytes(length, "value"), _output);
            BinaryPrimitives.WriteInt32BigEndian(_output.Span[lengthAt..], _output.Count - lengthAt - 4);
        }
    }
}
