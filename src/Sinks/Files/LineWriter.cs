using System.Buffers;
using CdcService.Replication;

namespace CdcService.Sinks.Files;

/// <summary>Writes a batch as one event a line, in few large writes that end at a line's end.</summary>
internal sealed class LineWriter(ChangeFormat format)
{
    private const int WriteSize = 256 * 1024, LargestKept = 8 * 1024 * 1024;

    private ArrayBufferWriter<byte> _lines = new();

    public void Write(ChangeBatch batch, Stream stream)
    {
        _lines.ResetWrittenCount();
        for (var i = 0; i < batch.Count; i++)
        {
            var start = _lines.WrittenCount;
            batch[i].WriteTo(_lines, format);
            if (_lines.WrittenCount > start)
                _lines.Write("\n"u8);
            if (_lines.WrittenCount < WriteSize && i < batch.Count - 1)
                continue;

            stream.Write(_lines.WrittenSpan);
            if (_lines.Capacity > LargestKept)
                _lines = new();
            _lines.ResetWrittenCount();
        }
    }
}
