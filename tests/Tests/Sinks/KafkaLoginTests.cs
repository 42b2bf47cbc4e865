using System.Buffers.Text;
using System.Security.Cryptography.X509Certificates;
using System.Text;
using System.Text.Json;
using Amazon.Runtime;
using CdcService.Aws;
using CdcService.Configuration;
using CdcService.Sinks;
using CdcService.Sinks.Kafka;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class KafkaLoginTests : IDisposable
{
    private readonly TempDirectory _directory = new();

    public void Dispose() => _directory.Dispose();

    [Theory]
    [InlineData("SASL_PLAINTEXT", "Invalid username or password.* Check sasl.username and sasl.password")]
    [InlineData("SASL_SSL", "certificate verify failed.* Set ssl.ca.location")]
    public async Task The_doctor_names_why_a_login_is_refused(string protocol, string expected)
    {
        using var authority = Certificates.Write(_directory["broker"], "localhost");
        using var certificate = X509Certificate2.CreateFromPemFile(_directory["broker.crt"], _directory["broker.key"]);
        using var broker = new RefusingBroker(protocol == "SASL_SSL" ? certificate : null);
        var sink = Load($$"""
            "bootstrapServers": "{{broker.Address}}",
            "properties": { "security.protocol": "{{protocol}}", "sasl.mechanisms": "PLAIN", "sasl.username": "u", "sasl.password": "hush" }
            """);

        var error = await Assert.ThrowsAsync<CdcException>(() => sink.Check!(default));

        Assert.Matches(expected, error.Message);
        Assert.DoesNotContain("hush", error.Message);
    }

    [Fact]
    public async Task A_producer_reads_its_token_again_before_it_expires_and_logs_in_with_the_new_one()
    {
        using var broker = new RefusingBroker();
        await File.WriteAllTextAsync(_directory["token"], "first\n");
        var sink = Load($$"""
            "bootstrapServers": "{{broker.Address}}",
            "oauth": { "token": "${file:token}", "lifetime": "1s", "extensions": { "logicalCluster": "lkc-1" } },
            "properties": { "security.protocol": "SASL_PLAINTEXT", "reconnect.backoff.max.ms": "100" }
            """);
        await using var producer = await sink.OpenAsync(default);

        await Wait.Until(() => broker.Logins.Any(login => login.Contains("auth=Bearer first\u0001logicalCluster=lkc-1")));
        await File.WriteAllTextAsync(_directory["token"], "second\n");
        await Wait.Until(() => broker.Logins.Any(login => login.Contains("auth=Bearer second")));
    }

    [Theory]
    [InlineData("""{"exp":1000}""", "The token expired at 1970-01-01 00:16:40Z")]
    [InlineData(null, "a character that SASL does not allow")]
    public async Task A_token_that_cannot_be_used_is_named_and_not_shown(string? claims, string expected)
    {
        using var broker = new RefusingBroker();
        var token = claims is null ? "hush\\u0001" : $"hush.{Base64Url.EncodeToString(Encoding.UTF8.GetBytes(claims))}.x";
        var sink = Load($$""" "bootstrapServers": "{{broker.Address}}", "oauth": { "token": "{{token}}" } """);

        var error = await Assert.ThrowsAsync<CdcException>(() => sink.Check!(default));

        Assert.Contains(expected, error.Message);
        Assert.DoesNotContain("hush", error.Message);
    }

    [Theory]
    [InlineData("b-1.shop.abc123.c2.kafka.eu-west-1.amazonaws.com:9098,b-2.shop.abc123.c2.kafka.eu-west-1.amazonaws.com:9098", "")]
    [InlineData("boot-abc.c1.kafka-serverless.us-gov-east-1.amazonaws.com:9098", "a/session+token=")]
    public async Task An_MSK_token_equals_that_of_AWSs_signer_for_JavaScript(string brokers, string sessionToken)
    {
        var region = MskIam.RegionOf(brokers)!;
        var now = new DateTime(2026, 3, 4, 5, 6, 7, DateTimeKind.Utc);
        var keys = JsonSerializer.Serialize(new { accessKeyId = "AKIDEXAMPLE", secretAccessKey = "secret", sessionToken });
        var script = $$"""
            const Real = Date;
            globalThis.Date = class extends Real { constructor(...given) { super(...(given.length ? given : ['{{now:O}}'])); } };
            require('aws-msk-iam-sasl-signer-js')
              .generateAuthTokenFromCredentialsProvider({ region: '{{region}}', awsCredentialsProvider: async () => ({{keys}}) })
              .then(made => process.stdout.write(made.token));
            """;
        var modules = Path.Combine(Environment.GetEnvironmentVariable("CDC_TEST_SERVERS")!, "rds-signer", "node_modules");
        var theirs = await ChildProcess.RunAsync("node", ["-e", script], start => start.Environment["NODE_PATH"] = modules);

        AWSCredentials credentials = sessionToken == ""
            ? new BasicAWSCredentials("AKIDEXAMPLE", "secret")
            : new SessionAWSCredentials("AKIDEXAMPLE", "secret", sessionToken);
        var ours = MskIam.TokenFor(region, (_, service, url, life) => new AwsSigner(region, credentials).Presign(service, url, life, now));

        Assert.Equal(PartsOf(theirs), PartsOf(ours.Value));

        static IEnumerable<string> PartsOf(string token) => Encoding.UTF8.GetString(Base64Url.DecodeFromChars(token))
            .Split('?', '&')
            .Select(part => part.StartsWith("User-Agent=", StringComparison.Ordinal) ? "User-Agent" : part)
            .Order(StringComparer.Ordinal);
    }

    [Fact]
    public async Task With_mskIam_the_program_logs_in_with_a_URL_that_its_AWS_credentials_have_signed()
    {
        using var broker = new RefusingBroker();
        using var cdc = new CdcProgram();
        cdc.Environment["AWS_ACCESS_KEY_ID"] = "AKIDEXAMPLE";
        cdc.Environment["AWS_SECRET_ACCESS_KEY"] = "secret";
        cdc.Environment["AWS_EC2_METADATA_DISABLED"] = "true";
        var properties = new Dictionary<string, string> { ["security.protocol"] = "SASL_PLAINTEXT" };
        cdc.Configure(new
        {
            source = new { connection = $"host={cdc.Directory["no-server"]}" },
            sinks = new[] { new { type = "kafka", bootstrapServers = broker.Address, mskIam = true, mskRegion = "eu-west-1", properties } },
        });

        var (_, output, _) = await cdc.RunAsync("doctor");

        Assert.Contains("Authentication failed", output);
        var token = broker.Logins.First().Split("auth=Bearer ")[1].TrimEnd('\u0001');
        Assert.Matches("^https://kafka.eu-west-1.amazonaws.com/.*AKIDEXAMPLE", Encoding.UTF8.GetString(Base64Url.DecodeFromChars(token)));
    }

    [Fact]
    public void A_hosted_service_gets_the_properties_that_it_needs_unless_the_user_sets_them()
    {
        var hubs = new KafkaSinkOptions { BootstrapServers = "shop.servicebus.windows.net:9093" };
        hubs.Properties["sasl.password"] = "Endpoint=sb://shop";
        var cloud = new KafkaSinkOptions { BootstrapServers = "pkc-1.eu-west-1.aws.confluent.cloud:9092" };
        cloud.Properties["sasl.mechanisms"] = "OAUTHBEARER";

        Assert.Equal("SASL_SSL PLAIN none $ConnectionString", Summary(hubs));
        Assert.Equal("SASL_SSL OAUTHBEARER lz4 ", Summary(cloud));
        Assert.Equal("  lz4 ", Summary(new() { BootstrapServers = "confluent.cloud.example.com" }));

        static string Summary(KafkaSinkOptions options)
        {
            string[] names = ["security.protocol", "sasl.mechanism", "compression.type", "sasl.username"];
            return string.Join(' ', names.Select(ProducerSettings.Of(options).GetValueOrDefault));
        }
    }

    [Theory]
    [InlineData(""" "mskIam": true, "mskRegion": "eu west" """, "mskRegion must be a region")]
    [InlineData(""" "mskIam": true, "mskRegion": "eu-west-1", "oauth": { "token": "t" } """, "cannot be used with oauth")]
    [InlineData(""" "oauth": { "token": "t" }, "properties": { "sasl.mechanisms": "PLAIN" } """, "another login")]
    [InlineData(""" "topics": { "groups": [{ "partitions": 2 }] } """, "groups[0].include is missing")]
    [InlineData(""" "topics": { "groups": [{ "include": ["("] }] } """, "not a regular expression")]
    public void Settings_that_cannot_work_are_refused(string settings, string expected) =>
        Assert.Contains(expected, Assert.Throws<CdcException>(() => Load($"\"bootstrapServers\": \"unused\", {settings}")).Message);

    private SinkRegistration Load(string settings)
    {
        var json = $$"""{ "source": { "connection": "host=h" }, "sinks": [{ "type": "kafka", {{settings}} }] }""";
        File.WriteAllText(_directory["cdc.json"], json);
        return ConfigFile.Load(_directory["cdc.json"], new TestLog()).Pipeline.Sinks[0];
    }
}
