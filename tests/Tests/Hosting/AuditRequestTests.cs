using System.Diagnostics;
using System.Security.Claims;
using System.Text.Json.Nodes;
using CdcService.EntityFrameworkCore;
using Microsoft.AspNetCore.Http;
using Microsoft.EntityFrameworkCore;
using Microsoft.Extensions.DependencyInjection;
using static CdcService.Tests.AuditedItems;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditRequestTests
{
    [Fact]
    public async Task Work_that_outlives_a_request_or_a_scope_has_nothing_of_it()
    {
        await using var rig = await StartAsync();
        var services = new ServiceCollection()
            .AddAuditContext<Db>((http, context) => context["tenant"] = http.Request.Host.Value)
            .AddPooledDbContextFactory<Db>(options => options.UseNpgsql(ConnectionOf(rig.Db)), poolSize: 1);
        await using var provider = services.BuildServiceProvider();
        var factory = provider.GetRequiredService<IDbContextFactory<Db>>();
        var accessor = provider.GetRequiredService<IHttpContextAccessor>();
        var hasEnded = new TaskCompletionSource();
        Claim[] claims = [new(ClaimTypes.Name, "ann"), new("sub", "17")];
        accessor.HttpContext = new DefaultHttpContext { User = new(new ClaimsIdentity(claims, "test")), Request = { Host = new("a") } };
        var request = new Activity("request").Start();
        Task leftRunning;

        using (new Activity("child").Start())
            await WriteAsync("ann");
        using (As("admin"))
        {
            await WriteAsync("admin");
            leftRunning = Task.Run(async () =>
            {
                await hasEnded.Task;
                await WriteAsync(Nobody);
            });
        }

        request.Stop();
        accessor.HttpContext = null;
        hasEnded.SetResult();
        await leftRunning.InTime();

        await AssertAttributedAsync(rig, 3);
        string[] expected =
        [
            $$"""{"user":"ann","userId":"17","tenant":"a","traceparent":"{{request.Id}}"}""",
            $$"""{"user":"admin","tenant":"a","traceparent":"{{request.Id}}"}""",
            "",
        ];
        Assert.Equal(expected, rig.Sink.Events.Select(change => change["context"]?.ToJsonString() ?? ""));

        async Task WriteAsync(string who)
        {
            await using var db = await factory.CreateDbContextAsync();
            await SaveAsync(db, who);
        }
    }

    [Fact]
    public async Task Scoped_contexts_share_their_internal_services_and_a_captured_context_can_be_handed_on()
    {
        await using var rig = await StartAsync();
        await using var provider = new ServiceCollection()
            .AddDbContext<Db>(options => options.UseNpgsql(ConnectionOf(rig.Db)))
            .AddAuditContext<Db>()
            .BuildServiceProvider(validateScopes: true);

        // EF throws once more than twenty contexts have needed services of their own.
        foreach (var who in Enumerable.Range(1, 25).Select(number => $"user {number}"))
        {
            JsonObject captured;
            using (As(who))
                captured = provider.GetRequiredService<AuditContext>().Capture();
            await using var scope = provider.CreateAsyncScope();
            using (AuditContext.Begin(captured))
                await SaveAsync(scope.ServiceProvider.GetRequiredService<Db>(), who);
        }

        await AssertAttributedAsync(rig, 25);
    }

    [Fact]
    public void A_request_that_ends_while_it_is_read_gives_nothing_and_a_context_without_options_is_refused()
    {
        var accessor = new HttpContextAccessor { HttpContext = new DefaultHttpContext() };
        var audit = new AuditContext(accessor, [(_, context) => context["user"] = "next", (_, _) => accessor.HttpContext = null]);

        Assert.False(audit.Capture().ContainsKey("user"));
        Assert.Contains("UseAuditContext", Assert.Throws<CdcException>(() => new ServiceCollection().AddAuditContext<Bare>()).Message);
    }

    [Fact]
    public async Task The_sample_shop_names_each_of_many_concurrent_users()
    {
        await using var rig = await Rig.CreateAsync("");
        var url = $"http://127.0.0.1:{PostgresServer.FreePort()}";
        using var shop = new ChildProcess(
            Path.Combine(AppContext.BaseDirectory, "AuditedShop"),
            ["--urls", url, "--ConnectionStrings:Shop", $"{ConnectionOf(rig.Db)};Maximum Pool Size=3"],
            start => start.WorkingDirectory = rig.Cdc.Directory.Root);
        await Wait.Until(() => shop.HasExited || shop.Output.Contains("Now listening"));
        Assert.False(shop.HasExited, shop.Errors);
        await rig.CatchUpAsync();
        using var client = new HttpClient(new SocketsHttpHandler { MaxConnectionsPerServer = 8 }) { BaseAddress = new Uri(url) };

        var ids = await Task.WhenAll(Enumerable.Range(1, 40).Select(ShopAsync));
        await rig.CatchUpAsync();

        var byOrder = rig.Sink.Events.ToLookup(change => change["key"]!["Id"]!.ToString(), change => change["context"]!);
        foreach (var (index, id) in ids.Index())
        {
            var contexts = byOrder[id].ToList();
            Assert.Equal(
                ["POST /orders", "POST /orders/{id}/pay", "POST /orders/{id}/ship", "DELETE /orders/{id}"],
                contexts.Select(context => (string?)context["endpoint"]));
            Assert.All(contexts, context => Assert.Equal(UserOf(index + 1), (string?)context["user"]));
            Assert.All(contexts, context => Assert.StartsWith($"00-{index + 1:x32}-", (string?)context["traceparent"]));
            Assert.All(contexts, context => Assert.Equal("127.0.0.1", (string?)context["ip"]));
        }

        static string? UserOf(int number) => number % 5 == 0 ? null : $"user{number}";

        async Task<string> ShopAsync(int number)
        {
            var id = await SendAsync(HttpMethod.Post, "/orders?item=cup", number);
            await SendAsync(HttpMethod.Get, "/orders", number);
            Assert.Equal("1", await SendAsync(HttpMethod.Post, $"/orders/{id}/pay", number));
            Assert.Equal("1", await SendAsync(HttpMethod.Post, $"/orders/{id}/ship", number));
            Assert.Equal("1", await SendAsync(HttpMethod.Delete, $"/orders/{id}", number));
            return id;
        }

        async Task<string> SendAsync(HttpMethod method, string path, int number)
        {
            using var request = new HttpRequestMessage(method, path) { Headers = { { "traceparent", $"00-{number:x32}-{1:x16}-01" } } };
            if (UserOf(number) is { } user)
                request.Headers.Add("X-User", user);
            using var response = await client.SendAsync(request);
            return await response.EnsureSuccessStatusCode().Content.ReadAsStringAsync();
        }
    }

    public sealed class Bare : DbContext;
}
