using System.Diagnostics;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Formats;

/// <summary>The W3C trace context that an application has put in its transaction.</summary>
internal static class TraceParent
{
    public const string Name = "traceparent";

    /// <summary>The member <c>traceparent</c> of <c>cdc.context</c>, if it is one.</summary>
    public static string? Of(Change change) => change.Context.IndexOf("traceparent"u8) >= 0 ? In(JsonElement.Parse(change.Context)) : null;

    public static string? Valid(string? text) => ActivityContext.TryParse(text, null, out _) ? text : null;

    private static string? In(JsonElement context)
    {
        try
        {
            return context.ValueKind == JsonValueKind.Object && context.TryGetProperty(Name, out var value) ? Valid(value.ToString()) : null;
        }
        catch (InvalidOperationException)
        {
            // JSON may hold half a surrogate pair, which is no text.
            return null;
        }
    }
}
