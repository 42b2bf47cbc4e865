using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// The part of librdkafka's C API that produces records and reports on them. Confluent.Kafka makes the client, and would
/// make a dozen objects for each record, which costs more than all the other work on a change.
/// </summary>
internal static unsafe partial class Librdkafka
{
    public const int DeliveryEvent = 1, ErrorEvent = 8;
    private const string Name = "librdkafka";

    static Librdkafka() => NativeLibrary.SetDllImportResolver(typeof(Librdkafka).Assembly, (name, _, paths) => Resolve(name, paths));

    public static nint HandleOf(Handle client) => ((SafeHandle)SafeHandleOf(client)).DangerousGetHandle();

    /// <summary>Queues a copy of a record. <paramref name="tag"/> comes back in its report.</summary>
    public static Error? Produce(nint client, nint topic, in KafkaRecord record, HeaderNames names, long tag)
    {
        const int Topic = 2, Partition = 3, Value = 4, Key = 5, Opaque = 6, Flags = 7, Timestamp = 8, Headers = 10, Copy = 2;
        var headers = HeadersOf(record.Headers, names);
        fixed (byte* key = &First(record.Key), value = &MemoryMarshal.GetReference(record.Value.Span))
        {
            var arguments = stackalloc Argument[]
            {
                new(Topic, topic),
                new(Partition, record.Partition),
                new(Flags, Copy),
                new(Timestamp, (nint)record.Timestamp),
                new(Opaque, (nint)tag),
                new(Headers, headers),
                new(Key, (nint)key, record.Key?.Length ?? 0),
                new(Value, (nint)value, record.Value.Length),
            };
            var failure = rd_kafka_produceva(client, arguments, 8);
            if (failure != 0)
            {
                var error = new Error(rd_kafka_error_code(failure), Marshal.PtrToStringUTF8(rd_kafka_error_string(failure)));
                rd_kafka_error_destroy(failure);
                rd_kafka_headers_destroy(headers);
                return error;
            }
        }

        return null;
    }

    public static Error ErrorOf(nint errorEvent)
    {
        var code = rd_kafka_event_error(errorEvent);
        var reason = Marshal.PtrToStringUTF8(rd_kafka_event_error_string(errorEvent));
        var isFatal = rd_kafka_event_error_is_fatal(errorEvent) != 0;
        return new Error(code, reason, isFatal);
    }

    /// <summary>Reads the next report of a delivery event. Returns false when there are no more.</summary>
    public static bool TryNextReport(nint deliveryEvent, out RecordReport report)
    {
        var message = rd_kafka_event_message_next(deliveryEvent);
        if (message is null)
        {
            report = default;
            return false;
        }

        var detail = message->Error == ErrorCode.NoError ? null : Marshal.PtrToStringUTF8(rd_kafka_message_produce_errstr(message));
        report = new RecordReport(message->Opaque, message->Error, message->Offset, detail);
        return true;
    }

    [LibraryImport(Name, StringMarshalling = StringMarshalling.Utf8)]
    public static partial nint rd_kafka_topic_new(nint client, string name, nint settings);

    [LibraryImport(Name)]
    public static partial void rd_kafka_topic_destroy(nint topic);

    [LibraryImport(Name)]
    public static partial int rd_kafka_flush(nint client, int timeoutMilliseconds);

    [LibraryImport(Name)]
    public static partial nint rd_kafka_queue_get_main(nint client);

    [LibraryImport(Name)]
    public static partial nint rd_kafka_queue_poll(nint queue, int timeoutMilliseconds);

    [LibraryImport(Name)]
    public static partial void rd_kafka_queue_yield(nint queue);

    [LibraryImport(Name)]
    public static partial void rd_kafka_queue_destroy(nint queue);

    [LibraryImport(Name)]
    public static partial int rd_kafka_event_type(nint anEvent);

    [LibraryImport(Name)]
    public static partial void rd_kafka_event_destroy(nint anEvent);

    // The library must be the very build that Confluent.Kafka has loaded, so it is looked for in the same order and place.
    private static nint Resolve(string name, DllImportSearchPath? paths)
    {
        if (name != Name)
            return 0;
        var confluent = typeof(Library).Assembly;
        if (RuntimeInformation.OSDescription.Contains("alpine", StringComparison.OrdinalIgnoreCase))
            return NativeLibrary.Load($"alpine-{Name}", confluent, paths);
        if (NativeLibrary.TryLoad(Name, confluent, paths, out var handle))
            return handle;
        return NativeLibrary.Load($"centos8-{Name}", confluent, paths);
    }

    // This property is internal to Confluent.Kafka, which is why the package reference stays below the next major version.
    [UnsafeAccessor(UnsafeAccessorKind.Method, Name = "get_LibrdkafkaHandle")]
    [return: UnsafeAccessorType("Confluent.Kafka.Impl.SafeKafkaHandle, Confluent.Kafka")]
    private static extern object SafeHandleOf(Handle client);

    /// <summary>A reference to an array's start. It is null only for a null array, since Kafka tells null from empty.</summary>
    private static ref byte First(byte[]? bytes) =>
        ref bytes is null ? ref Unsafe.NullRef<byte>() : ref MemoryMarshal.GetArrayDataReference(bytes);

    private static nint HeadersOf((string Name, byte[]? Value)[] headers, HeaderNames names)
    {
        var list = rd_kafka_headers_new(headers.Length);
        for (var i = 0; i < headers.Length; i++)
        {
            var utf8Name = names.Of(headers[i].Name, place: i);
            var bytes = headers[i].Value;
            fixed (byte* name = &First(utf8Name), value = &First(bytes))
                _ = rd_kafka_header_add(list, name, utf8Name.Length, value, bytes?.Length ?? 0);
        }

        return list;
    }

    [LibraryImport(Name)]
    private static partial nint rd_kafka_produceva(nint client, Argument* arguments, nint count);

    [LibraryImport(Name)]
    private static partial nint rd_kafka_headers_new(nint capacity);

    [LibraryImport(Name)]
    private static partial int rd_kafka_header_add(nint headers, byte* name, nint nameSize, byte* value, nint valueSize);

    [LibraryImport(Name)]
    private static partial void rd_kafka_headers_destroy(nint headers);

    [LibraryImport(Name)]
    private static partial ErrorCode rd_kafka_error_code(nint error);

    [LibraryImport(Name)]
    private static partial nint rd_kafka_error_string(nint error);

    [LibraryImport(Name)]
    private static partial void rd_kafka_error_destroy(nint error);

    [LibraryImport(Name)]
    private static partial Message* rd_kafka_event_message_next(nint anEvent);

    [LibraryImport(Name)]
    private static partial nint rd_kafka_message_produce_errstr(Message* message);

    [LibraryImport(Name)]
    private static partial ErrorCode rd_kafka_event_error(nint anEvent);

    [LibraryImport(Name)]
    private static partial nint rd_kafka_event_error_string(nint anEvent);

    [LibraryImport(Name)]
    private static partial int rd_kafka_event_error_is_fatal(nint anEvent);

    /// <summary><c>rd_kafka_vu_t</c>: a kind, and a union of 64 bytes.</summary>
    [StructLayout(LayoutKind.Sequential, Size = 72)]
    private readonly record struct Argument(int Kind, nint Value, nint Size = 0);

    /// <summary><c>rd_kafka_message_t</c>.</summary>
    [StructLayout(LayoutKind.Sequential)]
    private readonly record struct Message(
        ErrorCode Error, nint Topic, int Partition, nint Value, nint ValueSize, nint Key, nint KeySize, long Offset, nint Opaque);
}
