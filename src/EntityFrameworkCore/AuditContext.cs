using System.Diagnostics;
using System.Security.Claims;
using System.Text.Json.Nodes;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Routing;

namespace CdcService.EntityFrameworkCore;

/// <summary>
/// Says who acts at this moment. It keeps nothing of a request, so one instance serves them all.
/// <see cref="AuditContextExtensions.AddAuditContext"/> adds it to the services.
/// </summary>
public sealed class AuditContext
{
    private static readonly AsyncLocal<Scope?> Innermost = new();

    private readonly IHttpContextAccessor _requests;
    private readonly Action<HttpContext, JsonObject>[] _describers;

    internal AuditContext(IHttpContextAccessor requests, IEnumerable<Action<HttpContext, JsonObject>> describers)
    {
        _requests = requests;
        _describers = [.. describers];
    }

    /// <summary>
    /// Adds members to the context of the calling code and of what it awaits, until the result is disposed. They replace the
    /// request's members and an outer scope's members of the same names, and a null removes one.
    /// </summary>
    /// <param name="members">Such as <c>new() { ["user"] = "nightly import" }</c>. They are copied.</param>
    public static IDisposable Begin(JsonObject members)
    {
        var scope = new Scope(members.ToJsonString(), Innermost.Value);
        Innermost.Value = scope;
        return scope;
    }

    /// <summary>Returns the context that a change would get now. It is empty if nothing is known.</summary>
    public JsonObject Capture()
    {
        var context = OfRequest();
        if (TraceParent() is { } traceParent)
            context.TryAdd("traceparent", traceParent);
        Innermost.Value?.AddTo(context);
        return context;
    }

    /// <summary>Names the outermost span that still runs. It is the same for all statements of a request, which a child is not.</summary>
    private static string? TraceParent()
    {
        var span = Activity.Current;
        while (span?.Parent is { IsStopped: false } parent)
            span = parent;
        return span is { IsStopped: false, IdFormat: ActivityIdFormat.W3C } ? span.Id : null;
    }

    private static void AddUser(ClaimsPrincipal principal, JsonObject context)
    {
        if (principal.Identities.FirstOrDefault(identity => identity.IsAuthenticated) is not { } identity)
            return;
        var id = (identity.FindFirst(ClaimTypes.NameIdentifier) ?? identity.FindFirst("sub"))?.Value;
        if ((identity.Name ?? id) is { } user)
            context["user"] = user;
        if (id is not null)
            context["userId"] = id;
    }

    private JsonObject OfRequest()
    {
        if (_requests.HttpContext is not { } request)
            return [];

        // Work that a request left running may get here as the request ends, and the server then reuses the object for the next
        // request of that connection. The accessor is cleared before that, so what was read counts only if it is still set.
        try
        {
            var context = Describe(request);
            return _requests.HttpContext is null ? [] : context;
        }
        catch (Exception) when (_requests.HttpContext is null)
        {
            return [];
        }
    }

    private JsonObject Describe(HttpContext request)
    {
        var context = new JsonObject();
        AddUser(request.User, context);

        // The route's pattern is taken and not the path, since a path can hold personal data and secrets.
        if (request.GetEndpoint() is RouteEndpoint { RoutePattern.RawText: { } pattern })
            context["endpoint"] = $"{request.Request.Method} {pattern}";
        foreach (var describe in _describers)
            describe(request, context);
        return context;
    }

    private sealed class Scope(string members, Scope? outer) : IDisposable
    {
        // A task that was started inside the scope keeps a reference to it, and must not use it once it has ended.
        private volatile bool _hasEnded;

        public void AddTo(JsonObject context)
        {
            outer?.AddTo(context);
            if (_hasEnded)
                return;

            var own = JsonNode.Parse(members)!.AsObject();

            // The request's user id would otherwise stand beside the name of somebody else.
            if (own.ContainsKey("user"))
                context.Remove("userId");
            foreach (var (name, value) in own)
            {
                if (value is null)
                    context.Remove(name);
                else
                    context[name] = value.DeepClone();
            }
        }

        public void Dispose()
        {
            _hasEnded = true;
            if (Innermost.Value == this)
                Innermost.Value = outer;
        }
    }
}
