using System.Buffers;
using System.Text;
using CdcService.Sinks;
using CsCheck;

namespace CdcService.Tests;

public sealed class FormatTests
{
    [Fact]
    public void An_event_is_the_same_kept_or_written_through_and_stays_as_later_ones_are_encoded() =>
        Gen.Frequency((5, Gen.Int[0, 2000]), (1, Gen.Int[0, 400_000])).Array[1, 30].Sample(
            lengths =>
            {
                var (buffer, table, format) = (new ChangeBuffer(), Synthetic.Table(), new JsonFormat());
                foreach (var (index, length) in lengths.Index())
                    buffer.Add(table, new Position(new Lsn(1), index + 1), index, new string(index % 2 == 0 ? 'x' : '\u0001', length));

                var kept = buffer.Batch().Select(change => change.Encode(format)).ToList();

                foreach (var (change, bytes) in buffer.Batch().Zip(kept))
                {
                    var written = new ArrayBufferWriter<byte>();
                    change.WriteTo(written, format);
                    Assert.True(written.WrittenSpan.SequenceEqual(bytes.Span));
                }

                buffer.Release();
            },
            seed: "0N0XIzNsQ0O2",
            iter: 30);

    [Theory]
    [InlineData("""{"traceparent":"\ud800"}""")]
    [InlineData("""{"traceparent\ud800":1,"traceparent":7}""")]
    [InlineData("""["traceparent"]""")]
    public void A_context_that_has_no_trace_gives_no_header(string context)
    {
        var buffer = new ChangeBuffer();
        buffer.Add(Synthetic.Table(), new Position(new Lsn(1), 1), 1);
        buffer.Records[0].Context = Encoding.UTF8.GetBytes(context);

        Assert.Equal("id", Assert.Single(RecordHeaders.Of(buffer.Batch()[0], [])).Item1);
    }
}
