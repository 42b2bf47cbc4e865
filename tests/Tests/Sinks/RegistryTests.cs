using System.Security.Cryptography.X509Certificates;
using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Formats.Registry;
using Confluent.Kafka;

namespace CdcService.Tests;

/// <summary>The first test uses the real servers in <c>CDC_TEST_SCHEMA_REGISTRY</c> and <c>CDC_TEST_KAFKA</c> if they are set.</summary>
[Trait("Suite", "Kafka")]
[Trait("Suite", "Once")]
public sealed class RegistryTests : IDisposable
{
    private readonly KafkaCluster _kafka = KafkaCluster.RealOrStandIn(brokers: 1);
    private readonly string _topic = $"cdc-test-{Guid.NewGuid():N}";

    public void Dispose() => _kafka.Dispose();

    [Fact]
    public async Task A_column_change_registers_one_version_and_a_refused_one_stops_the_sink_with_its_column()
    {
        await using var standIn = await RegistryStandIn.StartAsync();
        var url = RegistryStandIn.RealUrl ?? standIn.Url;
        await using var rig = await RigAsync(new() { Url = url });
        await rig.CaptureAsync("insert into items values (1), (2)");
        await rig.CaptureAsync("insert into items values (3)", "alter table items add n int", "insert into items values (4), (5)");

        using var http = new HttpClient();
        var latest = JsonNode.Parse(await http.GetStringAsync($"{url}/subjects/{_topic}-value/versions/latest"))!;
        Assert.Equal(2, (int?)latest["version"]);
        using var consumer = new ConsumerBuilder<byte[], byte[]>(
            new ConsumerConfig { BootstrapServers = _kafka.BootstrapServers, GroupId = _topic }).Build();
        consumer.Assign(new TopicPartitionOffset(_topic, 0, 0));
        var values = Enumerable.Range(0, 5).Select(_ => consumer.Consume(Wait.Deadline).Message.Value).ToList();
        using var registry = new RegistryClient(new() { Url = url });
        var read = await ApacheAvro.ReadAsync(values, registry.SchemaOf);
        Assert.Equal([1, 2, 3, 4, 5], read.Select(value => (int)value!["after"]!["id"]!));
        Assert.True(JsonNode.DeepEquals(read[4], JsonNode.Parse(AvroReader.ToJson((string)latest["schema"]!, values[4].AsSpan(5)))));

        await rig.Db.ExecuteAsync(
            "delete from items", "alter table items add needed int not null", "insert into items values (6, '', 1, 1)");
        var error = await Assert.ThrowsAnyAsync<CdcException>(rig.CatchUpAsync);
        Assert.Matches("public.items cannot be sent.*column.s. \"needed\".*compatibility level", error.Message + rig.Log);
    }

    [Fact]
    public async Task A_registry_that_is_down_or_refuses_the_login_is_waited_for()
    {
        await using var registry = await RegistryStandIn.StartAsync();
        registry.IsDown = true;
        registry.Authorization = "Basic another";
        await using var rig = await RigAsync(new() { Url = registry.Url, Username = "ann", Password = "s3cret" });
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        var end = await rig.Db.WalEndAsync();

        await rig.LoggedAsync("the schema registry fails");
        registry.IsDown = false;
        await rig.LoggedAsync("the schema registry answers 401");
        Assert.Contains(await rig.Admin.DiagnoseAsync(), finding => finding.Verdict == Verdict.Failure && finding.Message.Contains("401"));
        Assert.True(await rig.ConfirmedAsync() < end);
        registry.Authorization = "Basic " + Convert.ToBase64String("ann:s3cret"u8);

        await rig.SettleAsync();
        Assert.Equal(0, rig.Log.Count("s3cret"));
    }

    [Fact]
    public async Task TLS_needs_the_right_authority_and_the_clients_certificate()
    {
        using var directory = new TempDirectory();
        using var authority = Certificates.Write(directory["ca"], "authority");
        Certificates.Write(directory["other"], "other").Dispose();
        using var server = Issue("localhost");
        using var client = Issue("client");
        await File.WriteAllBytesAsync(directory["client.p12"], client.Export(X509ContentType.Pkcs12, "pw"));
        await using var registry = await RegistryStandIn.StartAsync(server, needsClientCertificate: true);
        registry.Authorization = "Bearer t";

        Assert.Equal(1, Register("ca", directory["client.p12"]));
        Assert.Throws<IOException>(() => Register("other", directory["client.p12"]));
        Assert.Throws<IOException>(() => Register("ca", certificate: null));
        Assert.Throws<IOException>(() => Register("ca", directory["client.p12"], host: "127.0.0.1"));
        Assert.Throws<CdcException>(() => Register("missing", certificate: null));

        int Register(string trusted, string? certificate, string host = "localhost")
        {
            using var connection = new RegistryClient(new()
            {
                Url = registry.Url.Replace("127.0.0.1", host),
                BearerToken = "t",
                CaCertificate = directory[trusted + ".crt"],
                ClientCertificate = certificate,
                ClientCertificatePassword = "pw",
            });
            return connection.IdOf("a/b c", "\"string\"", RegistryFormat.Avro);
        }

        X509Certificate2 Issue(string name)
        {
            Certificates.Write(directory[name], name, authority).Dispose();
            return X509Certificate2.CreateFromPemFile(directory[name + ".crt"], directory[name + ".key"]);
        }
    }

    [Fact]
    public async Task Without_automatic_registration_a_schema_must_be_there()
    {
        await using var registry = await RegistryStandIn.StartAsync();
        using var careful = new RegistryClient(new() { Url = registry.Url, AutoRegister = false });
        using var owner = new RegistryClient(new() { Url = registry.Url });

        var error = Assert.Throws<SchemaRefusedException>(() => careful.IdOf("s", "\"int\"", RegistryFormat.Avro));
        var id = owner.IdOf("s", "\"int\"", RegistryFormat.Avro);

        Assert.Contains("autoRegister", error.Message);
        Assert.Equal(id, careful.IdOf("s", "\"int\"", RegistryFormat.Avro));
    }

    private async Task<Rig> RigAsync(SchemaRegistryOptions registry)
    {
        await _kafka.CreateTopicAsync(_topic, partitions: 1);
        var rig = await Rig.CreateAsync();
        var options = new KafkaSinkOptions
        {
            BootstrapServers = _kafka.BootstrapServers,
            Topic = _topic,
            Format = new DebeziumFormat(Rendered.Plain),
            SchemaRegistry = registry,
        };
        rig.Options.Source.AutoBackfill = false;
        rig.Use(BuiltInSinks.Kafka("kafka", options));
        return rig;
    }
}
