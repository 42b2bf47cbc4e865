using System.Collections.Concurrent;
using Microsoft.AspNetCore.Builder;
using Microsoft.AspNetCore.Hosting;
using Microsoft.AspNetCore.Http;
using Microsoft.AspNetCore.Http.Features;

namespace CdcService.Tests;

public sealed record WebRequest(string Target, Dictionary<string, string> Headers, byte[] Body, DateTime At)
{
    public string Text => System.Text.Encoding.UTF8.GetString(Body);
}

/// <summary>A loopback HTTP server that keeps its requests, and answers as a test scripts it.</summary>
public sealed class WebServer : IAsyncDisposable
{
    private readonly ConcurrentQueue<(WebRequest Request, int Status)> _requests = new();
    private readonly WebApplication _web;

    private WebServer()
    {
        var builder = WebApplication.CreateEmptyBuilder(new());
        builder.WebHost.UseKestrelCore().UseUrls("http://127.0.0.1:0");
        _web = builder.Build();
        _web.Run(async context =>
        {
            using var body = new MemoryStream();
            await context.Request.Body.CopyToAsync(body);
            var headers = context.Request.Headers.ToDictionary(
                header => header.Key, header => header.Value.ToString(), StringComparer.OrdinalIgnoreCase);
            var target = context.Features.GetRequiredFeature<IHttpRequestFeature>().RawTarget;
            var request = new WebRequest(target, headers, body.ToArray(), DateTime.UtcNow);
            var status = await Answer(request, context.Response);
            context.Response.StatusCode = status;
            _requests.Enqueue((request, status));
        });
    }

    public string Url => _web.Urls.Single();

    public Func<WebRequest, HttpResponse, Task<int>> Answer { get; set; } = (_, _) => Task.FromResult(200);

    public List<WebRequest> Requests => [.. _requests.Select(each => each.Request)];

    public List<WebRequest> Accepted => [.. _requests.Where(each => each.Status == 200).Select(each => each.Request)];

    public static async Task<WebServer> StartAsync()
    {
        var server = new WebServer();
        await server._web.StartAsync();
        return server;
    }

    public void AnswerWith(Func<WebRequest, int> status) => Answer = (request, _) => Task.FromResult(status(request));

    public ValueTask DisposeAsync() => _web.DisposeAsync();
}
