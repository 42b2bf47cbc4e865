using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Kafka;

/// <summary>The headers that a change's records have in every format.</summary>
internal static class RecordHeaders
{
    public static (string, byte[]?) Text(string name, string value) => (name, Encoding.UTF8.GetBytes(value));

    public static (string, byte[]?)[] Of(Change change, (string, byte[]?)[] more) => TraceParent.Of(change) is { } trace
        ? [("id", IdOf(change)), Text(TraceParent.Name, trace), .. more]
        : [("id", IdOf(change)), .. more];

    public static byte[] IdOf(Change change)
    {
        Span<byte> id = stackalloc byte[Position.MaxLength];
        change.Position.TryFormat(id, out var length);
        return id[..length].ToArray();
    }
}
