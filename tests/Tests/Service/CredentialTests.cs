using System.Buffers.Binary;
using System.Net;
using System.Net.Sockets;
using System.Text;
using System.Text.Json;
using Amazon.Runtime;
using CdcService.Aws;
using CdcService.Configuration;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class CredentialTests
{
    private const string KeyId = "AKIDEXAMPLE", Secret = "not/a+real=secret";

    [Theory]
    [InlineData("printf %s 'a b' \"c'd\"", "a bc'd")]
    [InlineData("echo $HOME;`id` | cat", "$HOME;`id` | cat")]
    public void A_command_runs_without_a_shell(string command, string output) =>
        Assert.Equal(output, SecretCommand.Run(command, "/"));

    [Theory]
    [InlineData("no-such-program hunter2", "cannot be started")]
    [InlineData("sh -c 'echo hunter2; echo hunter2 >&2; exit 4'", "exited with 4")]
    [InlineData("TOKEN=hunter2 vault read", "cannot be started")]
    [InlineData("true hunter2", "printed nothing")]
    [InlineData("yes hunter2", "printed more than 64 KB")]
    [InlineData("echo 'hunter2", "quote that is not closed")]
    [InlineData(" ", "is empty")]
    public void A_command_that_gives_no_secret_is_explained_without_its_words(string command, string cause)
    {
        var message = Assert.Throws<CdcException>(() => SecretCommand.Run(command, "/")).Message;

        Assert.Contains(cause, message);
        Assert.DoesNotContain("hunter2", message);
    }

    [Fact]
    public void A_command_that_hangs_is_ended()
    {
        var error = Assert.Throws<CdcException>(() => SecretCommand.Run("sleep 600", "/", TimeSpan.FromMilliseconds(100)));

        Assert.Contains("did not end within", error.Message);
    }

    [Fact]
    public async Task Each_new_connection_gets_the_commands_latest_token_pooled_ones_too()
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; insert into items values (1); create role app login superuser");
        await RequirePasswordAsync(rig);
        await RotateAsync("first:/@?&%token");
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, "app:${command:cat token}");
        rig.ConfigureProgram();
        using var service = rig.Cdc.Start("run");
        await Wait.Until(() => rig.Cdc.Lines().Count == 1);

        // The stream stays, so only the pool has to log in again.
        await RotateAsync("second token");
        await rig.Db.ExecuteAsync(
            "select pg_terminate_backend(pid, 5000) from pg_stat_activity where usename = 'app' and backend_type = 'client backend'");
        await rig.Db.ExecuteAsync("create table added (id int primary key); insert into added values (1)");
        await Wait.Until(() => rig.Cdc.Lines().Count == 2);

        await RotateAsync("third");
        await rig.Db.ExecuteAsync(
            "select pg_terminate_backend(pid, 5000) from pg_stat_activity where usename = 'app'",
            "insert into items values (2)");
        await Wait.Until(() => rig.Cdc.Lines().Exists(line => line.Contains("{\"id\":2}")));
        Assert.DoesNotContain("token", service.Errors);
        Assert.DoesNotContain("authentication failed", rig.Server.Log);

        async Task RotateAsync(string token)
        {
            await rig.Db.ExecuteAsync($"alter role app password '{token}'");
            await File.WriteAllTextAsync(rig.Cdc.Directory["token"], token + "\n");
        }
    }

    [Theory]
    [InlineData("shop.abc123.eu-west-1.rds.amazonaws.com", 5432, "cdc", null)]
    [InlineData("shop.cluster-abc.us-gov-east-1.rds.amazonaws.com", 1150, "jane doe+é@example", "a/session+token=")]
    [InlineData("shop.abc.cn-north-1.rds.amazonaws.com.cn", 6543, "a&b=c", null)]
    public async Task An_RDS_token_equals_that_of_the_AWS_SDK_for_JavaScript(
        string hostname, int port, string username, string? sessionToken)
    {
        var region = RdsIam.RegionOf(hostname)!;
        var now = new DateTime(2026, 3, 4, 5, 6, 7, DateTimeKind.Utc);
        var keys = new { accessKeyId = KeyId, secretAccessKey = Secret, sessionToken = sessionToken ?? "" };
        var settings = JsonSerializer.Serialize(new { hostname, port, username, region, credentials = keys });
        var script = $$"""
            const Real = Date;
            globalThis.Date = class extends Real { constructor(...given) { super(...(given.length ? given : ['{{now:O}}'])); } };
            new (require('@aws-sdk/rds-signer').Signer)({{settings}}).getAuthToken().then(token => process.stdout.write(token));
            """;
        var theirs = await ChildProcess.RunAsync("node", ["-e", script], start =>
        {
            var servers = Environment.GetEnvironmentVariable("CDC_TEST_SERVERS")!;
            start.Environment["NODE_PATH"] = Path.Combine(servers, "rds-signer", "node_modules");
            start.Environment["AWS_EC2_METADATA_DISABLED"] = "true";
        });

        AWSCredentials credentials = sessionToken is null
            ? new BasicAWSCredentials(KeyId, Secret)
            : new SessionAWSCredentials(KeyId, Secret, sessionToken);
        var ours = new RdsIam(new AwsSigner(region, credentials)).TokenFor(hostname, port, username, now);

        Assert.Equal(theirs.Split('?', '&').Order(StringComparer.Ordinal), ours.Split('?', '&').Order(StringComparer.Ordinal));
    }

    [Fact]
    public async Task With_rdsIam_the_server_is_sent_a_token_and_only_over_TLS_unless_the_connection_says_otherwise()
    {
        await using var rig = await Rig.CreateAsync();
        using var listener = new TcpListener(IPAddress.Loopback, 0);
        listener.Start();
        var port = ((IPEndPoint)listener.LocalEndpoint).Port;
        var sent = PasswordSentToAsync(listener);
        rig.Cdc.Environment["AWS_ACCESS_KEY_ID"] = KeyId;
        rig.Cdc.Environment["AWS_SECRET_ACCESS_KEY"] = Secret;
        rig.Cdc.Environment["AWS_EC2_METADATA_DISABLED"] = "true";

        Assert.Contains("SSL", await DoctorAsync(rig.Db.UrlAt(rig.Server.Port, "app")));
        var output = await DoctorAsync(rig.Db.UrlAt(port, "app") + "?sslmode=disable&gssencmode=disable");

        Assert.StartsWith($"127.0.0.1:{port}/?", await sent.InTime());
        Assert.All(
            ["Action=connect", "DBUser=app", $"{KeyId}%2F", "eu-west-1%2Frds-db", "X-Amz-Signature="],
            part => Assert.Contains(part, sent.Result));
        Assert.DoesNotContain("X-Amz", output);

        async Task<string> DoctorAsync(string connection)
        {
            rig.Cdc.Configure(new
            {
                source = new { connection, rdsIam = true, rdsRegion = "eu-west-1" },
                sinks = new[] { new { type = "stdout" } },
            });
            var (_, text, errors) = await rig.Cdc.RunAsync("doctor");
            return text + errors;
        }
    }

    private static async Task RequirePasswordAsync(Rig rig)
    {
        await File.WriteAllTextAsync(
            Path.Combine(rig.Server.DataDirectory, "pg_hba.conf"),
            "host all postgres 127.0.0.1/32 trust\nhost all app 127.0.0.1/32 scram-sha-256\n");
        await rig.Server.RestartWithAsync();
    }

    /// <summary>Answers a start-up message as RDS does, by asking for the password in clear.</summary>
    private static async Task<string> PasswordSentToAsync(TcpListener listener)
    {
        using var client = await listener.AcceptTcpClientAsync();
        var stream = client.GetStream();
        await ReadMessageAsync(headerLength: 4);
        await stream.WriteAsync(new byte[] { (byte)'R', 0, 0, 0, 8, 0, 0, 0, 3 });
        var password = await ReadMessageAsync(headerLength: 5);
        listener.Stop();
        return password;

        async Task<string> ReadMessageAsync(int headerLength)
        {
            var header = new byte[headerLength];
            await stream.ReadExactlyAsync(header);
            var body = new byte[BinaryPrimitives.ReadInt32BigEndian(header.AsSpan(^4..)) - 4];
            await stream.ReadExactlyAsync(body);
            return Encoding.UTF8.GetString(body);
        }
    }
}
