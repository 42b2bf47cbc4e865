using System.Buffers;
using System.Runtime.CompilerServices;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks;

/// <summary>A CloudEvent 1.0 in the structured JSON form, whose data is the native event.</summary>
/// <param name="source">A URI reference. With the id it tells events apart, so each pipeline needs its own.</param>
/// <param name="data">The native format.</param>
public sealed class CloudEventsFormat(string source, JsonFormat data) : ChangeFormat
{
    internal const string ContentType = "application/cloudevents+json";

    private static readonly ConditionalWeakTable<Table, byte[]> Subjects = [];

    private readonly byte[] _head = Encoding.UTF8.GetBytes(
        $"{{\"specversion\":\"1.0\",\"source\":{JsonText.Quote(source)},"
        + "\"datacontenttype\":\"application/json\",\"subject\":");

    internal JsonFormat Data => data;

    /// <inheritdoc/>
    public override void Write(Change change, IBufferWriter<byte> output)
    {
        output.Write(_head);
        var subject = change.Table is { } table
            ? Subjects.GetValue(table, static table => Subject(table.ToString()))
            : Subject(change.MessagePrefix!);
        output.Write(subject);
        var fields = new SpanWriter(output, 160);
        fields.Write(",\"id\":\""u8);
        fields.Write(change.Position);
        fields.Write("\",\"type\":\"cdc."u8);
        fields.Write(JsonFormat.NameOf(change.Operation));
        fields.Write("\""u8);
        if (change.Transaction is { } transaction)
        {
            fields.Write(",\"time\":"u8);
            fields.WriteQuoted(transaction.CommittedAt);
        }

        fields.Advance();
        if (TraceParent.Of(change) is { } trace)
            Encoding.UTF8.GetBytes($",\"{TraceParent.Name}\":{JsonText.Quote(trace)}", output);
        output.Write(",\"data\":"u8);
        data.Write(change, output);
        output.Write("}"u8);
    }

    /// <summary>
    /// A CloudEvents attribute may not be empty or contain control characters, so such a name is altered here.
    /// The event's data still has the exact name.
    /// </summary>
    private static byte[] Subject(string name)
    {
        var allowed = name.Length == 0 ? "-" : string.Concat(name.Select(c => char.IsControl(c) ? '?' : c));
        return Encoding.UTF8.GetBytes(JsonText.Quote(allowed));
    }
}
