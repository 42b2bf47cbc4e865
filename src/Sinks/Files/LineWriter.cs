using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>Writes a batch as one event a line, in few large writes that end at a line's end.</summary>
internal sealed class LineWriter(Stream stream, ChangeFormat format)
{
    private readonly byte[] _buffer = new byte[256 * 1024];

    public void Write(ChangeBatch batch)
    {
        var length = 0;
        for (var i = 0; i < batch.Count; i++)
        {
            var line = batch[i].Encode(format).Span;
            if (line.IsEmpty)
                continue;
            if (line.Length >= _buffer.Length - length)
            {
                stream.Write(_buffer, 0, length);
                length = 0;
            }

            if (line.Length >= _buffer.Length)
            {
                stream.Write(line);
            }
            else
            {
                line.CopyTo(_buffer.AsSpan(length));
                length += line.Length;
            }

            _buffer[length++] = (byte)'\n';
        }

        stream.Write(_buffer, 0, length);
    }
}
