using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>One change cannot be put in the form that was asked for, however often that is tried. The message has no row data.</summary>
internal sealed class UnencodableException(string message, Exception? innerException = null) : Exception(message, innerException)
{
    /// <summary>Whether an error comes from parsing or converting a value.</summary>
    public static bool IsOfValue(Exception error) =>
        error is UnencodableException or FormatException or OverflowException or JsonException or ArgumentException
            or IndexOutOfRangeException or InvalidOperationException or InvalidCastException;

    /// <summary>Another error's message may quote the value, so it is not used.</summary>
    public static string CauseOf(Exception error) =>
        error is UnencodableException ? error.Message : "A value does not have the form that its type or a transform needs.";

    public static SinkException Refusal(Change change, Exception error)
    {
        var message = $"The event {change} cannot be encoded. {CauseOf(error)}";
        return new SinkException(message) { Position = change.Position };
    }
}
