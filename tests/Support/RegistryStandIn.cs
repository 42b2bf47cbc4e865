using System.Net;
using System.Security.Cryptography.X509Certificates;
using System.Text.Json.Nodes;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Server.Kestrel.Https;

namespace CdcService.Support;

/// <summary>
/// A schema registry with the parts of Confluent's API that a producer and a consumer use, as its reference describes them. It
/// checks only one rule of BACKWARD compatibility: a new field of an Avro record needs a default.
/// </summary>
public sealed class RegistryStandIn : IAsyncDisposable
{
    private readonly List<string> _schemas = [];
    private readonly Dictionary<string, List<int>> _subjects = [];
    private readonly WebApplication _web;

    private RegistryStandIn(X509Certificate2? certificate, bool needsClientCertificate)
    {
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore().ConfigureKestrel(kestrel => kestrel.Listen(IPAddress.Loopback, 0, listen =>
        {
            if (certificate is null)
                return;
            listen.UseHttps(new HttpsConnectionAdapterOptions
            {
                ServerCertificate = certificate,
                ClientCertificateMode = needsClientCertificate ? ClientCertificateMode.RequireCertificate : default,
                ClientCertificateValidation = (client, _, _) => client.Issuer == certificate.Issuer,
            });
        }));
        _web = builder.Build();
        _web.Run(async context =>
        {
            var body = context.Request.Method == "POST" ? await JsonNode.ParseAsync(context.Request.Body) : null;
            (int Status, JsonNode Body) answer;
            lock (_schemas)
                answer = Answer(context.Request, (string?)body?["schema"]);
            context.Response.StatusCode = answer.Status;
            context.Response.ContentType = "application/vnd.schemaregistry.v1+json";
            await context.Response.WriteAsync(answer.Body.ToJsonString());
        });
    }

    public static string? RealUrl => Environment.GetEnvironmentVariable("CDC_TEST_SCHEMA_REGISTRY") is { Length: > 0 } url ? url : null;

    public string Url => _web.Urls.Single();

    /// <summary>The header that each request must have, if any.</summary>
    public string? Authorization { get; set; }

    public bool IsDown { get; set; }

    public int Requests { get; private set; }

    public static async Task<RegistryStandIn> StartAsync(X509Certificate2? certificate = null, bool needsClientCertificate = false)
    {
        var registry = new RegistryStandIn(certificate, needsClientCertificate);
        await registry._web.StartAsync();
        return registry;
    }

    public ValueTask DisposeAsync() => _web.DisposeAsync();

    private static (int, JsonNode) Error(int code, string message) =>
        (code < 1000 ? code : code / 100, new JsonObject { ["error_code"] = code, ["message"] = message });

    private static IEnumerable<JsonObject> FieldsIn(JsonNode? node) => node switch
    {
        JsonArray items => items.SelectMany(FieldsIn),
        JsonObject type => (type["fields"] as JsonArray ?? []).OfType<JsonObject>().Concat(type.SelectMany(each => FieldsIn(each.Value))),
        _ => [],
    };

    private (int, JsonNode) Answer(HttpRequest request, string? schema)
    {
        Requests++;
        if (IsDown)
            return Error(50003, "Error while forwarding the request to the leader");
        if (Authorization is not null && request.Headers.Authorization != Authorization)
            return Error(401, "Unauthorized");
        var id = schema is null ? 0 : _schemas.IndexOf(schema) + 1;
        return (request.Method, request.Path.Value!.Split('/', StringSplitOptions.RemoveEmptyEntries)) switch
        {
            ("GET", ["subjects"]) => (200, new JsonArray([.. _subjects.Keys.Select(subject => (JsonNode)subject)])),
            ("GET", ["schemas", "ids", var number]) => (200, new JsonObject { ["schema"] = _schemas[int.Parse(number) - 1] }),
            ("POST", ["subjects", var subject, "versions"]) => Register(subject, schema!),
            (_, ["subjects", var subject, ..]) when !_subjects.ContainsKey(subject) => Error(40401, "Subject not found."),
            ("GET", ["subjects", var subject, "versions", "latest"]) => Describe(subject, _subjects[subject][^1]),
            ("POST", ["subjects", var subject]) when _subjects[subject].Contains(id) => Describe(subject, id),
            _ => Error(40403, "Schema not found"),
        };
    }

    private (int, JsonNode) Describe(string subject, int id) => (200, new JsonObject
    {
        ["subject"] = subject,
        ["id"] = id,
        ["version"] = _subjects[subject].IndexOf(id) + 1,
        ["schema"] = _schemas[id - 1],
    });

    private (int, JsonNode) Register(string subject, string schema)
    {
        if (!_schemas.Contains(schema))
            _schemas.Add(schema);
        var id = _schemas.IndexOf(schema) + 1;
        _subjects.TryAdd(subject, []);
        var versions = _subjects[subject];
        if (!versions.Contains(id))
        {
            var known = versions.TakeLast(1).SelectMany(last => FieldsIn(JsonNode.Parse(_schemas[last - 1])));
            var added = FieldsIn(JsonNode.Parse(schema)).ExceptBy(known.Select(NameOf), NameOf);
            if (versions.Count > 0 && added.Any(field => !field.ContainsKey("default")))
                return Error(409, "Schema being registered is incompatible with an earlier schema");
            versions.Add(id);
        }

        return (200, new JsonObject { ["id"] = id });

        static string? NameOf(JsonObject field) => (string?)field["name"];
    }
}
