using System.Diagnostics;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Formats;

/// <summary>The W3C trace context that an application has put in its transaction.</summary>
internal static class TraceParent
{
    public const string Name = "traceparent";

    /// <summary>Returns the member <c>traceparent</c> of <c>cdc.context</c>, or null if it is missing or not valid.</summary>
    public static string? Of(Change change) => change.Context.IndexOf("traceparent"u8) >= 0 ? In(JsonElement.Parse(change.Context)) : null;

    public static string? Valid(string? text) => ActivityContext.TryParse(text, null, out _) ? text : null;

    private static string? In(JsonElement context)
    {
        try
        {
            if (context.ValueKind != JsonValueKind.Object || !context.TryGetProperty(Name, out var value))
                return null;
            return Valid(value.ToString());
        }
        catch (InvalidOperationException)
        {
            // JSON may hold half a surrogate pair, which cannot be read as a string.
            return null;
        }
    }
}
