using System.Net;
using System.Security.Cryptography.X509Certificates;
using System.Text.Json;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Http;

namespace CdcService.Tests;

/// <summary>
/// A stand-in for Elasticsearch and OpenSearch, after their REST documentation: searches see only what was refreshed,
/// gets are real-time, a field keeps its first type, and a bulk request answers 200 whatever becomes of its items.
/// </summary>
public sealed class SearchStandIn : IAsyncDisposable
{
    private readonly WebApplication _web;
    private readonly Dictionary<string, Index> _indexes = [];
    private readonly Dictionary<string, Queue<(string Id, string Source)[]>> _scrolls = [];

    private SearchStandIn(X509Certificate2? certificate)
    {
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel => kestrel.Listen(IPAddress.Loopback, 0, listener =>
        {
            if (certificate is not null)
            {
                var https = new Microsoft.AspNetCore.Server.Kestrel.Https.HttpsConnectionAdapterOptions
                {
                    ServerCertificate = certificate,
                };
                listener.UseHttps(https);
            }
        })).UseKestrelHttpsConfiguration();
        _web = builder.Build();
        _web.Run(HandleAsync);
    }

    public string Url => _web.Urls.Single();

    /// <summary>The Authorization header that it demands.</summary>
    public string? Authorization { get; set; }

    /// <summary>An index that the user has no rights on.</summary>
    public string? Forbidden { get; set; }

    /// <summary>Its <c>http.max_content_length</c>.</summary>
    public int LargestBody { get; set; } = 100 << 20;

    /// <summary>A status with which to fail a bulk item, or null.</summary>
    public Func<int?> ItemFault { get; set; } = () => null;

    /// <summary>Gets each request with its body, which is not applied until the task completes.</summary>
    public Func<HttpRequest, string, Task> Arriving { get; set; } = (_, _) => Task.CompletedTask;

    public static async Task<SearchStandIn> StartAsync(X509Certificate2? certificate = null)
    {
        var server = new SearchStandIn(certificate);
        await server._web.StartAsync();
        return server;
    }

    public ValueTask DisposeAsync() => _web.DisposeAsync();

    private static string Error(string type, string reason) => $"\"error\":{JsonSerializer.Serialize(new { type, reason })}";

    private static string Quote(string text) => JsonSerializer.Serialize(text);

    private async Task HandleAsync(HttpContext http)
    {
        var body = await new StreamReader(http.Request.Body).ReadToEndAsync();
        await Arriving(http.Request, body);
        var (status, answer) = Respond(http.Request, body);
        http.Response.StatusCode = status;
        await http.Response.WriteAsync(answer);
    }

    private (int, string) Respond(HttpRequest request, string body)
    {
        lock (_indexes)
        {
            if (Forbidden is not null && request.Path.Value!.Contains(Forbidden))
                return (403, $"{{{Error("security_exception", "no permissions")}}}");
            if (Authorization is not null && request.Headers.Authorization != Authorization)
                return (401, $"{{{Error("security_exception", "unable to authenticate")}}}");
            if (body.Length > 0 && request.ContentType is not ("application/json" or "application/x-ndjson"))
                return (406, """{"error":"Content-Type header is not supported"}""");
            if (body.Length > LargestBody)
                return (413, "");

            var path = request.Path.Value!.Trim('/').Split('/');
            return Route(request.Method, path, request.Query["ignore_unavailable"] == "true", body);
        }
    }

    private (int, string) Route(string method, string[] path, bool ignoresMissing, string body)
    {
        const string Done = """{"acknowledged":true,"_shards":{"failed":0}}""";
        var index = _indexes.GetValueOrDefault(path[0]);
        switch (method, path)
        {
            case ("POST", ["_bulk"]):
                if (!body.EndsWith('\n'))
                    return (400, $"{{{Error("illegal_argument_exception", "The bulk request must be terminated by a newline")}}}");
                return (200, Bulk(new Queue<string>(body.Split('\n')[..^1])));
            case ("POST", ["_mget"]):
                var documents = JsonNode.Parse(body)!["docs"]!.AsArray()
                    .Select(wanted => Get((string)wanted!["_index"]!, (string)wanted["_id"]!));
                return (200, $"{{\"docs\":[{string.Join(',', documents)}]}}");
            case ("POST", ["_search", "scroll"]):
                return (200, Page((string)JsonNode.Parse(body)!["scroll_id"]!));
            case ("DELETE", ["_search", "scroll"]):
                return (200, Done);
            case ("PUT", [var name]):
                if (index is not null)
                    return (400, $"{{{Error("resource_already_exists_exception", name)}}}");
                if (!Regex.IsMatch(name, """^(?![-_+])[^A-Z :"*+/\\|?#><,]{1,255}$"""))
                    return (400, $"{{{Error("invalid_index_name_exception", name)}}}");
                _indexes[name] = new Index();
                _indexes[name].Map(body.Length > 0 ? JsonNode.Parse(body)!["mappings"]! : new JsonObject());
                return (200, Done);
            case ("GET", [var names, "_settings", _]) when ignoresMissing:
                var settings = names.Split(',')
                    .Where(_indexes.ContainsKey)
                    .Select(name => $"{Quote(name)}:{{\"settings\":{{\"index.uuid\":\"{_indexes[name].Uuid}\"}}}}");
                return (200, $"{{{string.Join(',', settings)}}}");
            case ("GET", [_, "_alias"]):
                return (200, "{}");
            case ("PUT", [var name, "_doc", var id]):
                _indexes.TryAdd(name, new Index());
                var result = _indexes[name].Documents.ContainsKey(id) ? "updated" : "created";
                _indexes[name].Documents[id] = body;
                return (200, $"{{\"result\":\"{result}\"}}");
            case ("GET", _) when index is null && ignoresMissing:
                return (200, "{}");
            case var _ when index is null:
                return (404, $"{{{Error("index_not_found_exception", $"no such index [{path[0]}]")}}}");
            case ("DELETE", [var name]):
                _indexes.Remove(name);
                return (200, Done);
            case ("GET", [var name, "_doc", var id]):
                return (index.Documents.ContainsKey(id) ? 200 : 404, Get(name, id));
            case ("DELETE", [_, "_doc", var id]):
                return (index.Documents.Remove(id) ? 200 : 404, "{}");
            case ("GET", [_] or [_, "_mapping"]):
                var description = new JsonObject { ["mappings"] = index.Mappings.DeepClone(), ["settings"] = new JsonObject() };
                return (200, new JsonObject { [path[0]] = description }.ToJsonString());
            case ("PUT", [_, "_mapping"]):
                index.Map(JsonNode.Parse(body)!);
                return (200, Done);
            case ("POST", [_, "_refresh"]):
                index.Searchable = new(index.Documents);
                return (200, Done);
            case ("POST", [_, "_search"]):
                var scroll = Guid.NewGuid().ToString();
                var pageSize = (int?)JsonNode.Parse(body)!["size"] ?? 10;
                _scrolls[scroll] = new(index.Searchable.Select(found => (found.Key, found.Value)).Chunk(pageSize));
                return (200, Page(scroll));
            default:
                return (405, """{"error":"no handler found"}""");
        }
    }

    private string Get(string index, string id)
    {
        if (!_indexes.TryGetValue(index, out var found))
            return $"{{{Error("index_not_found_exception", index)}}}";
        return found.Documents.TryGetValue(id, out var source) ? $"{{\"found\":true,\"_source\":{source}}}" : """{"found":false}""";
    }

    private string Page(string scroll)
    {
        var page = _scrolls[scroll].TryDequeue(out var next) ? next : [];
        var hits = page.Select(hit => $"{{\"_id\":{Quote(hit.Id)},\"_source\":{hit.Source}}}");
        return $"{{\"_scroll_id\":\"{scroll}\",\"timed_out\":false,"
            + "\"_shards\":{\"total\":1,\"successful\":1,\"failed\":0},"
            + $"\"hits\":{{\"hits\":[{string.Join(',', hits)}]}}}}";
    }

    private string Bulk(Queue<string> lines)
    {
        var items = new List<string>();
        while (lines.TryDequeue(out var line))
        {
            var (action, target) = JsonNode.Parse(line)!.AsObject().Single();
            var name = (string)target!["_index"]!;
            var id = (string)target["_id"]!;
            var source = action == "delete" ? null : lines.Dequeue();
            _indexes.TryAdd(name, new Index());
            var outcome = ItemFault() is { } status
                ? $"\"status\":{status},{Error("es_rejected_execution_exception", "rejected")}"
                : _indexes[name].Write(id, source, (long?)target["version"]);
            items.Add($"{{\"{action}\":{{{outcome}}}}}");
        }

        return $"{{\"items\":[{string.Join(',', items)}]}}";
    }

    private sealed class Index
    {
        private readonly Dictionary<string, JsonValueKind> _fields = [];
        private readonly Dictionary<string, long> _versions = [];

        public Guid Uuid { get; } = Guid.NewGuid();

        public Dictionary<string, string> Documents { get; } = [];

        public Dictionary<string, string> Searchable { get; set; } = [];

        public JsonObject Mappings { get; } = [];

        /// <summary>Fields are added to those that there are. Any other member is replaced.</summary>
        public void Map(JsonNode mappings)
        {
            foreach (var (name, value) in mappings.AsObject().Where(member => member.Key != "properties"))
                Mappings[name] = value!.DeepClone();
            foreach (var (name, value) in mappings["properties"]?.AsObject() ?? [])
                (Mappings["properties"] ??= new JsonObject())[name] = value!.DeepClone();
        }

        public string Write(string id, string? source, long? version)
        {
            if (System.Text.Encoding.UTF8.GetByteCount(id) is 0 or > 512)
                return $"\"status\":400,{Error("action_request_validation_exception", "id is too long or empty")}";
            if (version <= _versions.GetValueOrDefault(id))
            {
                var conflict = $"version conflict, current version [{_versions[id]}] is higher or equal to the one provided [{version}]";
                return $"\"status\":409,{Error("version_conflict_engine_exception", conflict)}";
            }

            _versions[id] = version ?? _versions.GetValueOrDefault(id) + 1;
            if (source is null)
                return $"\"status\":{(Documents.Remove(id) ? 200 : 404)}";
            foreach (var (name, value) in JsonNode.Parse(source)!.AsObject().Where(field => field.Value is not null))
            {
                _fields.TryAdd(name, value!.GetValueKind());
                if (name == "_id" || (_fields[name] == JsonValueKind.Number && !double.TryParse(value.ToString(), out _)))
                {
                    var reason = $"[1:9] failed to parse field [{name}] of type [long] in document with id '{id}'."
                        + $" Preview of field's value: '{value}'";
                    return $"\"status\":400,{Error("document_parsing_exception", reason)}";
                }
            }

            var status = Documents.ContainsKey(id) ? 200 : 201;
            Documents[id] = source;
            return $"\"status\":{status}";
        }
    }
}
