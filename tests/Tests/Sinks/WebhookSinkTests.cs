using System.Text;
using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Webhook;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class WebhookSinkTests
{
    [Fact]
    public void Signatures_match_the_examples_of_their_specifications()
    {
        // From the Standard Webhooks reference libraries' tests, and from section 1.2 of RFC 5849.
        var key = WebhookRequests.KeyOf("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw");
        Assert.Equal(
            "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=",
            WebhookRequests.Sign(key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, """{"test": 2432232314}"""u8));

        var withToken = new OAuth1("dpf43f3p2l4k3l03", "kd94hf93k423kf44", "nnch734d00sl2jdk", "pfkkdhi9sl3r4s00");
        var photo = new Uri("http://photos.example.net/photos?file=vacation.jpg&size=original");
        Assert.EndsWith(
            "oauth_signature=\"MdpQcU8iPSUjWoN%2FUDMsK2sui9I%3D\"",
            withToken.Sign(HttpMethod.Get, photo, 137131202, "chapoH"));

        var withoutToken = new OAuth1("dpf43f3p2l4k3l03", "kd94hf93k423kf44", null, null);
        var initiate = new Uri("https://photos.example.net/initiate?oauth_callback=http%3A%2F%2Fprinter.example.com%2Fready");
        Assert.EndsWith(
            "oauth_signature=\"74KNZJeDHnMBp0EMJ9ZHt%2FXKycU%3D\"",
            withoutToken.Sign(HttpMethod.Post, initiate, 137131200, "wIjqoS"));
    }

    [Fact]
    public async Task Events_come_in_order_as_signed_arrays_and_what_is_too_large_is_halved()
    {
        await using var web = await WebServer.StartAsync();
        web.AnswerWith(request => JsonNode.Parse(request.Body)!.AsArray().Count > 3 ? 413 : 200);
        await using var sink = Open(new()
        {
            Url = web.Url,
            MaxEvents = 6,
            Username = "u",
            Password = "p",
            SigningSecret = "whsec_c2VjcmV0",
        });

        await sink.DeliverAsync(Synthetic.Inserts(1, 8));

        Assert.Equal(["1 2 3", "4 5 6", "7 8"], web.Accepted.Select(Ids));
        var headers = web.Accepted[0].Headers;
        var body = web.Accepted[0].Text;
        var signed = Encoding.UTF8.GetBytes($"{headers["webhook-id"]}.{headers["webhook-timestamp"]}.{body}");
        var signature = System.Security.Cryptography.HMACSHA256.HashData("secret"u8, signed);
        Assert.Equal(
            ($"v1,{Convert.ToBase64String(signature)}", "Basic dTpw", "application/json"),
            (headers["webhook-signature"], headers["Authorization"], headers["Content-Type"]));
    }

    [Fact]
    public async Task Row_data_stays_text_in_the_URL_and_in_headers()
    {
        await using var web = await WebServer.StartAsync();
        await using var sink = Open(new()
        {
            Url = web.Url + "/in/{row.note}?t={table}",
            Headers = { ["X-Note"] = "{op} {row.note}" },
        });

        await sink.DeliverAsync(Synthetic.Inserts(1, 2, "../a?b#c\r\nX-Evil: é%"));

        var request = Assert.Single(web.Requests);
        Assert.Equal(
            ("/in/..%2Fa%3Fb%23c%0D%0AX-Evil%3A%20%C3%A9%25?t=items", "insert ../a?b#c%0D%0AX-Evil: %C3%A9%25"),
            (request.Target, request.Headers["X-Note"]));
        Assert.NotNull((await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(Synthetic.Inserts(1, 1, "..")))).Position);
        Assert.Throws<CdcException>(() => BuiltInSinks.Webhook("hook", new() { Url = "http://{row.note}/" }));
    }

    [Fact]
    public async Task A_redirect_is_not_followed_a_silent_server_times_out_and_a_refused_event_is_named()
    {
        await using var web = await WebServer.StartAsync();
        await using var sink = Open(new() { Url = web.Url + "/hunter2" });
        await using var impatient = Open(new() { Url = web.Url, Timeout = TimeSpan.FromMilliseconds(100) });
        web.Answer = (_, response) =>
        {
            response.Headers.Location = "/elsewhere";
            return Task.FromResult(307);
        };
        var redirected = await Assert.ThrowsAsync<HttpRequestException>(() => sink.DeliverAsync(Synthetic.Inserts(1, 1)));
        Assert.Matches("^[0-9.:]+ answers 307, and redirects are not followed", redirected.Message);
        Assert.Single(web.Requests);

        web.AnswerWith(request => Ids(request).Contains('3') ? 422 : 200);
        Assert.Equal(3, (await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(Synthetic.Inserts(1, 4)))).Position?.Ordinal);

        web.Answer = (_, response) => Task.Delay(Timeout.Infinite, response.HttpContext.RequestAborted).ContinueWith(_ => 200);
        var timedOut = await Assert.ThrowsAsync<HttpRequestException>(() => impatient.DeliverAsync(Synthetic.Inserts(1, 1)));
        Assert.Contains("did not answer in time", timedOut.Message);
    }

    [Fact]
    public async Task Retry_After_is_honoured_and_a_secret_is_read_again_after_a_failure()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        await using var web = await WebServer.StartAsync();
        await File.WriteAllTextAsync(rig.Cdc.Directory["token"], "hunter1\n");
        web.Answer = async (request, response) =>
        {
            await File.WriteAllTextAsync(rig.Cdc.Directory["token"], "hunter2\n");
            response.Headers.RetryAfter = "2";
            return request.Headers["X-Key"] == "key hunter2" ? 200 : 429;
        };
        var headers = new Dictionary<string, string> { ["X-Key"] = "key ${file:token}" };
        rig.ConfigureProgram(new { type = "webhook", url = web.Url, bearerToken = "${file:token}", headers });

        var log = await rig.Cdc.CatchUpAsync();

        Assert.Equal(["Bearer hunter1", "Bearer hunter2"], web.Requests.Select(request => request.Headers["Authorization"]));
        Assert.True(web.Requests[1].At - web.Requests[0].At >= TimeSpan.FromSeconds(2));
        Assert.Contains("answers 429", log);
        Assert.DoesNotContain("hunter", log);
    }

    [Fact]
    public async Task A_batch_that_fails_part_way_goes_on_after_the_last_request_that_was_taken()
    {
        await using var web = await WebServer.StartAsync();
        web.AnswerWith(_ => web.Requests.Count == 2 ? 429 : 200);
        var options = new WebhookSinkOptions { Url = web.Url, MaxEvents = 1 };
        var sink = BuiltInSinks.Webhook("hook", options);
        await using ISink first = await sink.OpenAsync(default), second = await sink.OpenAsync(default);
        await Assert.ThrowsAsync<HttpRequestException>(() => first.DeliverAsync(Synthetic.Inserts(1, 4)));
        await second.DeliverAsync(Synthetic.Inserts(1, 4));

        Assert.Equal(["1", "2", "3", "4"], web.Accepted.Select(Ids));
    }

    private static WebhookSink Open(WebhookSinkOptions options) => new(options, accepted: new());

    private static string Ids(WebRequest request) =>
        string.Join(' ', JsonNode.Parse(request.Body)!.AsArray().Select(change => change!["key"]!["id"]));
}
