using System.Buffers;
using System.Text;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Kafka;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class FormatTests
{
    [Fact]
    public void An_event_is_the_same_kept_or_written_through_and_stays_as_later_ones_are_encoded()
    {
        var random = new Random(1);
        var table = Synthetic.Table();
        var format = new JsonFormat();
        for (var round = 0; round < 30; round++)
        {
            var buffer = new ChangeBuffer();
            foreach (var id in Enumerable.Range(1, random.Next(1, 30)))
            {
                var longest = random.Next(6) == 0 ? 200_000 : 2000;
                var note = new string(id % 2 == 0 ? 'x' : '\u0001', random.Next(longest));
                buffer.Add(table, new Position(new Lsn(1), id), id, note);
            }

            var kept = buffer.Batch().Select(change => change.Encode(format)).ToList();

            foreach (var (change, bytes) in buffer.Batch().Zip(kept))
            {
                var written = new ArrayBufferWriter<byte>();
                change.WriteTo(written, format);
                Assert.True(written.WrittenSpan.SequenceEqual(bytes.Span), $"round {round}: {change}");
            }

            buffer.Release();
        }
    }

    [Fact]
    public void An_id_and_an_lsn_have_the_digits_that_dotnet_writes()
    {
        var random = new Random(1);
        var text = new byte[17];
        for (var round = 0; round < 2000; round++)
        {
            var lsn = new Lsn(~(ulong)random.NextInt64() >> random.Next(64));
            var ordinal = random.NextInt64(10_000_000_000) >> random.Next(34);
            var sequence = (random.NextInt64() >> random.Next(63)) | 1;

            Assert.Equal($"{lsn.Value:X16}-{ordinal:D10}-{sequence:X16}", new Position(lsn, ordinal, sequence).ToString());
            Assert.True(lsn.TryFormat(text, out var length));
            Assert.Equal($"{lsn.Value >> 32:X}/{(uint)lsn.Value:X}", Encoding.ASCII.GetString(text, 0, length));
        }
    }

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
