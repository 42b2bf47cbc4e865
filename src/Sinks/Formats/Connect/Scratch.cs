using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>Each thread's buffers. A format is shared between threads, and must not allocate one for each change.</summary>
internal static class Scratch
{
    [ThreadStatic]
    private static ConnectJson? _json, _converted, _text;

    [ThreadStatic]
    private static AvroWriter? _avro;

    /// <summary>For an event and its parts.</summary>
    public static ConnectJson Json => Cleared(_json ??= new());

    /// <summary>For a converter, which reads what <see cref="Json"/> has left.</summary>
    public static ConnectJson Converted => Cleared(_converted ??= new());

    /// <summary>For one value's text, before it is written elsewhere.</summary>
    public static ConnectJson Text => Cleared(_text ??= new());

    public static AvroWriter Avro => Cleared(_avro ??= new());

    private static T Cleared<T>(T output)
        where T : ValueOutput
    {
        output.Clear();
        return output;
    }
}
