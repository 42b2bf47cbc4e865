using System.Text.Json;
using NATS.Client.JetStream.Models;
using NATS.NKeys;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class NatsSetupTests
{
    [Theory]
    [InlineData("'url': 'http://u:hunter2@h'", "url must be like")]
    [InlineData("'url': 'nats://h', 'stream': 'a.b'", "stream must be 1 to 200")]
    [InlineData("'url': 'nats://h', 'subject': '{schema}.{table}'", "The first is fixed")]
    [InlineData("'url': 'nats://h', 'subject': 'cdc.{tabel}'", "subject must be tokens")]
    [InlineData("'url': 'nats://h', 'messageSubject': 'cdc.a b'", "messageSubject must be tokens")]
    [InlineData("'url': 'nats://h', 'token': 'hunter2', 'username': 'u'", "only one of")]
    [InlineData("'url': 'nats://h' }, { 'type': 'nats', 'name': 'b', 'url': 'nats://h:4222'", "is another sink's too")]
    public void A_wrong_setting_is_named_without_its_secret(string settings, string problem)
    {
        var error = Assert.Throws<CdcException>(() => Sink(settings));

        Assert.Contains(problem, error.Message);
        Assert.DoesNotContain("hunter2", error.Message);
    }

    [Fact]
    public async Task With_TLS_and_the_documented_rights_it_publishes_and_each_mistake_is_named()
    {
        using var files = new TempDirectory();
        using var authority = Certificates.Write(files["ca"], "authority");
        Certificates.Write(files["other"], "other").Dispose();
        Certificates.Write(files["server"], "localhost", authority).Dispose();
        Certificates.Write(files["client"], "cdc", authority).Dispose();
        using var keys = KeyPair.CreatePair(PrefixByte.User);
        var rights = Checkout.Read("docs/reference/nats.md").Split("```")[1..].Single(block => block.TrimStart().StartsWith("permissions"));
        await using var server = await NatsServer.StartAsync(
            $$"""tls { cert_file: "{{files["server.crt"]}}", key_file: "{{files["server.key"]}}", timeout: 60""",
            $$"""ca_file: "{{files["ca.crt"]}}", verify: true }""",
            $$"""authorization { timeout: 60, users: [{ user: cdc, password: "p@ss:hunter2", {{rights}} }""",
            """{ user: limited, password: hunter2, permissions: { publish: { deny: "cdc.>" } } }""",
            $$"""{ nkey: {{keys.GetPublicKey()}} }] }""");
        var url = $"'url': 'tls://cdc:p%40ss%3Ahunter2@localhost:{server.Port}'";
        var trust = $"'caCertificate': '{files["ca.crt"]}'";
        var identity = $"'clientCertificate': '{files["client.crt"]}', 'clientKey': '{files["client.key"]}'";
        var right = $"{url}, {trust}, {identity}";

        await ExpectAsync(
            (right, "Ok: NATS at"),
            ($"{right}, 'nkeySeed': '{keys.GetSeed()}'", "Ok: NATS at"),
            ($"{right}, 'nkeySeed': 'hunter2'", "is not a seed"),
            ($"{right}, 'username': 'cdc', 'password': 'not hunter2'", "refuses the login"),
            ($"{right}, 'stream': 'OTHER'", "Permissions Violation for Publish to \"$JS.API.STREAM.INFO.OTHER\""),
            ($"{url}, 'caCertificate': '{files["other.crt"]}', {identity}", "cannot be reached with TLS"),
            (right.Replace("localhost", "127.0.0.1"), "cannot be reached with TLS"),
            ($"{url}, 'caCertificate': '{files["none.crt"]}'", "caCertificate cannot be read"),
            ($"{url}, 'caCertificate': '{files["ca.key"]}', {identity}", "ertificate"),
            ($"{url}, {trust}", "ertificate"));

        await SinkDoctor.DeliverAsync(Sink(right), Synthetic.Inserts(1, 3));
        await SinkDoctor.DeliverAsync(Sink(right), Synthetic.Inserts(1, 5));
        var limited = Sink($"{right}, 'username': 'limited', 'password': 'hunter2'");
        var error = await Assert.ThrowsAsync<IOException>(() => SinkDoctor.DeliverAsync(limited, Synthetic.Inserts(6, 3)));
        Assert.Contains("Permissions Violation for Publish to \"cdc.public.items\"", error.Message);
    }

    [Fact]
    public async Task A_token_and_a_credentials_file_log_in()
    {
        using var files = new TempDirectory();
        using var owner = KeyPair.CreatePair(PrefixByte.Operator);
        using var system = KeyPair.CreatePair(PrefixByte.Account);
        using var account = KeyPair.CreatePair(PrefixByte.Account);
        using var user = KeyPair.CreatePair(PrefixByte.User);
        var limits = new { subs = -1, data = -1, payload = -1, conn = -1, disk_storage = -1, streams = -1, consumer = -1 };
        var userJwt = Jwt(account, user, new { type = "user", version = 2, subs = -1, data = -1, payload = -1 });
        await File.WriteAllTextAsync(files["user.creds"], Block("NATS USER JWT", userJwt) + Block("USER NKEY SEED", user.GetSeed()));
        await File.WriteAllTextAsync(files["wrong.creds"], "hunter2");
        await using var byToken = await NatsServer.StartAsync("authorization { token: hunter2, timeout: 60 }");
        await using var byJwt = await NatsServer.StartAsync(
            $"operator: {Jwt(owner, owner, new { type = "operator", version = 2 })}",
            $"system_account: {system.GetPublicKey()}\nresolver: MEMORY\nresolver_preload {{",
            $"{system.GetPublicKey()}: {Jwt(owner, system, new { type = "account", version = 2 })}",
            $"{account.GetPublicKey()}: {Jwt(owner, account, new { type = "account", version = 2, limits })}\n}}");

        await ExpectAsync(
            ($"'url': '{byToken.Url}', 'token': 'hunter2'", "Ok: NATS at"),
            ($"'url': 'nats://hunter2@127.0.0.1:{byToken.Port}'", "Ok: NATS at"),
            ($"'url': '{byToken.Url}'", "refuses the login"),
            ($"'url': 'tls://hunter2@127.0.0.1:{byToken.Port}'", "TLS"),
            ($"'url': '{byJwt.Url}', 'credentialsFile': '{files["user.creds"]}'", "Ok: NATS at"),
            ($"'url': '{byJwt.Url}', 'credentialsFile': '{files["wrong.creds"]}'", "credentialsFile"),
            ($"'url': '{byJwt.Url}'", "refuses the login"));

        static string Block(string name, string text) => $"-----BEGIN {name}-----\n{text}\n------END {name}------\n\n";
    }

    [Fact]
    public async Task The_doctor_examines_the_streams_and_creates_none()
    {
        await using var server = await NatsServer.StartAsync();
        await server.JetStream.CreateStreamAsync(
            new("FRAIL", ["frail.>"]) { Storage = StreamConfigStorage.Memory, Retention = StreamConfigRetention.Interest });
        var url = $"'url': '{server.Url}'";

        await ExpectAsync(
            (url, "the stream CDC will be created"),
            ($"{url}, 'create': false", "Failure: There is no stream CDC. Create it with the subjects cdc.*.* and cdc.messages"),
            ($"{url}, 'replicas': 3", "in no cluster"),
            ($"{url}, 'subject': 'frail.{{table}}'", "the stream FRAIL takes frail.*"),
            ($"{url}, 'stream': 'FRAIL'", "does not take the subject cdc.public.items"),
            ($"{url}, 'stream': 'FRAIL', 'subject': 'frail.{{table}}'", "Warning: The stream FRAIL is kept in memory"),
            ($"{url}, 'stream': 'FRAIL', 'subject': 'frail.{{table}}'", "only for its consumers"),
            ($"{url}, 'domain': 'elsewhere'", "no JetStream that answers"));

        Assert.Equal(["FRAIL"], await server.JetStream.ListStreamNamesAsync().ToListAsync());
        await SinkDoctor.DeliverAsync(Sink($"{url}, 'maxAge': '1min', 'maxSize': '1MB'"), Synthetic.Inserts(1, 1));
        var created = (await server.InfoAsync()).Config;
        Assert.Equal((TimeSpan.FromMinutes(1), 1 << 20, StreamConfigStorage.File), (created.MaxAge, created.MaxBytes, created.Storage));
    }

    private static SinkRegistration Sink(string settings) => SinkDoctor.Load($"{{ 'type': 'nats', {settings} }}");

    private static async Task ExpectAsync(params (string Settings, string Finding)[] cases)
    {
        var findings = await Task.WhenAll(cases.Select(each => SinkDoctor.ExamineAsync(Sink(each.Settings))));

        Assert.All(cases.Zip(findings), found => Assert.True(found.Second.Contains(found.First.Finding), $"{found}"));
        Assert.DoesNotContain("hunter2", string.Concat(findings));
    }

    private static string Jwt(KeyPair issuer, KeyPair subject, object nats)
    {
        var claims = new { iss = issuer.GetPublicKey(), sub = subject.GetPublicKey(), nats };
        var signed = $"{Encoded(new { typ = "JWT", alg = "ed25519-nkey" })}.{Encoded(claims)}";
        var signature = new byte[64];
        issuer.Sign(System.Text.Encoding.ASCII.GetBytes(signed), signature);
        return $"{signed}.{System.Buffers.Text.Base64Url.EncodeToString(signature)}";

        static string Encoded(object part) => System.Buffers.Text.Base64Url.EncodeToString(JsonSerializer.SerializeToUtf8Bytes(part));
    }
}
