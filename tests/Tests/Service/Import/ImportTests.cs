using System.Text.Json.Nodes;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ImportTests
{
    private const string Unwrap = "transforms=u\ntransforms.u.type=io.debezium.transforms.ExtractNewRecordState\n";
    private const string Avro = "value.converter=io.confluent.connect.avro.AvroConverter\nvalue.converter.schema.registry.url=http://r\n";
    private const string Producer = "producer.override.";

    [Fact]
    public void Debeziums_defaults_are_written_out_and_the_guesses_are_reported()
    {
        var imported = Imported.Of("database.server.name=old");

        Assert.Equal(
            @"{'source':{'connection':'host=h dbname=d','slot':'debezium','publication':'dbz_publication','tables':['*.*'],"
            + "'publishViaPartitionRoot':false,'failover':false,'snapshot':'newSlot','autoBackfill':false},"
            + @"'sinks':[{'name':'kafka','type':'kafka','bootstrapServers':'localhost:9092','excludeTables':['/.*\\.spatial_ref_sys/'],"
            + "'format':'debezium','debezium':{'prefix':'p','domainArrays':false,'schemas':true,'keySchemas':true}}]}",
            imported.Text);
        Assert.Contains("guess: The connector names no value.converter", imported.Report);
        Assert.Contains("guess: The brokers", imported.Report);
        Assert.EndsWith("Every property is accounted for.", imported.Report);
        imported.Load();
    }

    [Theory]
    [InlineData("snapshot.mode=when_needed", "'snapshot':'newSlot'")]
    [InlineData("snapshot.mode=no_data\nsnapshot.select.statement.overrides=a.b", "'snapshot':'never'")]
    [InlineData("snapshot.mode=ALWAYS", "'snapshot':'always'")]
    [InlineData("snapshot.mode=initial_only", "'operations':['read']")]
    [InlineData("snapshot.mode=configuration_based\nsnapshot.mode.configuration.based.start.stream=true", "'snapshot':'never'")]
    [InlineData("snapshot.include.collection.list=a.b", "'rules':[{'tables':['*.*','!/a.b/'],'excludeOperations':['read']}]")]
    [InlineData("signal.data.collection=a.signals", "{'type':'signals','table':'a.signals'}")]
    [InlineData("plugin.name=decoderbufs\nskipped.operations=none", "'excludeOperations':['message'],'format'")]
    [InlineData("skipped.operations=d", "'excludeOperations':['delete'],'debezium':{'truncates':true")]
    [InlineData("slot.stream.params=origin=none", "'excludeOrigins':['*']")]
    [InlineData(@"column.exclude.list=.*\.ssn,\Qa.b\E.c{1\,2}", @"'excludeColumns':['.*\\.ssn','a\\.b.c{1,2}']")]
    [InlineData(
        "column.mask.hash.v2.SHA-256.with.salt.s.1=a\ncolumn.mask.with.3.chars=b\ncolumn.truncate.to.9.chars=c",
        "[{'truncate':9,'columns':['c']},{'mask':3,'columns':['b']},{'hash':'SHA-256','salt':'s.1','hashVersion':2,'columns':['a']}]")]
    [InlineData("message.key.columns=(.*).t:tenant;a.t:b, c", "'keyColumns':{'/a.t/':['/tenant/','/b/','/c/'],'/(.*).t/':['/tenant/']}")]
    [InlineData("message.prefix.include.list=a.*\nmessage.prefix.exclude.list=b", "'includeMessages':['a.*'],'schemas'")]
    [InlineData("value.converter.decimal.format=NUMERIC", "'decimals':'number','keySchemas':true,'keyDecimalsAsNumbers':false")]
    [InlineData("key.converter=org.apache.kafka.connect.storage.StringConverter", "'keyConverter':'string'")]
    [InlineData(
        "value.converter=io.debezium.converters.CloudEventsConverter\nvalue.converter.json.schemas.enable=false",
        "'valueConverter':'cloudEvents','cloudEvents':{'dataSchemas':false}")]
    [InlineData(
        Avro + "value.converter.value.subject.name.strategy=io.confluent.kafka.serializers.subject.RecordNameStrategy",
        "'values':'avro','keys':'none','valueSubject':'record'")]
    [InlineData(
        "heartbeat.interval.ms=500\nheartbeat.action.query=select 1\ntopic.heartbeat.prefix=beat\ntopic.delimiter=-",
        "'heartbeat':{'interval':'500ms','query':'select 1'},'heartbeatTopic':'beat-p'")]
    [InlineData(
        Unwrap + "transforms.u.delete.handling.mode=rewrite\ntransforms.u.add.fields=op,source.ts_ms",
        "'flatten':{'deletes':'rewrite','fields':['op','source.ts_ms']}")]
    [InlineData(
        Unwrap + "transforms.u.predicate=t\ntransforms.u.negate=true\npredicates=t\npredicates.t.type=RecordIsTombstone",
        "'transforms':[{'type':'ExtractNewRecordState','when':{'isTombstone':true,'negate':true}}]")]
    [InlineData(
        "transforms=o\ntransforms.o.type=io.debezium.transforms.outbox.EventRouter\ntransforms.o.route.topic.replacement=${routedByValue}",
        "{'type':'EventRouter','properties':{'route.topic.replacement':'$${routedByValue}'}}")]
    [InlineData(
        "topic.creation.default.partitions=6\ntopic.creation.default.replication.factor=-1\ntopic.creation.default.cleanup.policy=compact",
        "'topics':{'partitions':6,'settings':{'cleanup.policy':'compact'}}")]
    [InlineData(
        Producer + "ssl.truststore.type=PEM\n" + Producer + "ssl.truststore.location=/ca\n" + Producer + "max.request.size=2000000",
        "'properties':{'message.max.bytes':'2000000','ssl.ca.location':'/ca'}")]
    [InlineData("debezium.sink.kafka.producer.bootstrap.servers=k:9092\ndebezium.format.schemas.enable=false", "'schemas':false")]
    public void What_has_an_equal_is_mapped_to_it(string properties, string expected)
    {
        var imported = Imported.Of(properties);

        Assert.Contains(expected, imported.Text);
        Assert.Empty(imported.Unsettled);
        imported.Load();
    }

    [Fact]
    public void A_group_of_topics_has_the_default_groups_counts()
    {
        var imported = Imported.Of(
            "topic.creation.groups=big\ntopic.creation.default.partitions=2\ntopic.creation.default.replication.factor=3\n"
            + "topic.creation.big.include=p.*\ntopic.creation.big.partitions=9\ntopic.creation.big.retention.ms=5");

        Assert.Contains("'groups':[{'include':['p.*'],'partitions':9,'replicas':3,'settings':{'retention.ms':'5'}}]", imported.Text);
    }

    [Fact]
    public void A_login_with_IAM_is_mapped_unless_it_names_a_role()
    {
        const string Login = $"{Producer}sasl.mechanism=AWS_MSK_IAM\n{Producer}sasl.jaas.config=IAMLoginModule required";

        Assert.Contains("'mskIam':true", Imported.Of($"{Login};").Text);
        Assert.Empty(Imported.Of($"{Login};").Unsettled);
        Assert.Single(Imported.Of($"{Login} awsRoleArn=\"arn\";").Unsettled);
    }

    [Theory]
    [InlineData("made.up=1", "made.up")]
    [InlineData("column.exclude.lists=a.b.c", "column.exclude.lists")]
    [InlineData("column.exclude.list=${env:HIDDEN}", "column.exclude.list")]
    [InlineData("column.exclude.list={{ hidden }}", "column.exclude.list")]
    [InlineData("column.mask.with.3.chars=a.b.[a-z&&[^x]]", "column.mask.with.3.chars")]
    [InlineData("column.mask.hash.SHA-256.with.salt.pepper=(", "column.mask.hash.SHA-256.with.salt.***")]
    [InlineData("column.mask.hash.MD2.with.salt.pepper=a", "column.mask.hash.MD2.with.salt.***")]
    [InlineData("table.include.list=a.b,a.(?<!x)c", "table.include.list")]
    [InlineData("schema.whitelist=a.*\ntable.whitelist=.*b", "schema.whitelist")]
    [InlineData("snapshot.mode=custom", "snapshot.mode")]
    [InlineData("snapshot.include.collection.list=a.b\nsignal.data.collection=a.s", "snapshot.include.collection.list")]
    [InlineData("value.converter=io.apicurio.registry.utils.converter.AvroConverter\nvalue.converter.a=b", "value.converter")]
    [InlineData(Avro + "key.converter=avro\nkey.converter.schema.registry.url=http://other", "key.converter")]
    [InlineData("transforms=x\ntransforms.x.type=com.example.MaskField$Value\ntransforms.x.fields=a", "transforms.x.type")]
    [InlineData("transforms=x", "transforms.x.type")]
    [InlineData(Unwrap + "transforms.u.add.fields=op,nothing", "transforms.u.type")]
    [InlineData(Unwrap + "transforms.u.predicate=missing", "predicates.missing.type")]
    [InlineData(Producer + "ssl.truststore.location=/ca.jks", Producer + "ssl.truststore.location")]
    public void What_has_none_gives_a_file_that_refuses_to_load(string properties, string unsettled)
    {
        var imported = Imported.Of(properties);

        Assert.Equal([unsettled], imported.Unsettled);
        Assert.Contains($"unsettled    {unsettled}: ", imported.Report);
        var reason = (string)imported.Config["unsettled"]![unsettled]!;
        Assert.Contains($"unsettled.{unsettled} was not imported: {reason}", Assert.Throws<CdcException>(imported.Load).Message);
    }

    [Theory]
    [InlineData("table.include.list=PUBLIC.Orders, ^inv\\..*$", "public.orders inv.a", "public.orders2 inv2.a")]
    [InlineData("schema.include.list=^a$|^b.*$", "a.t bc.t", "ab.t c.b")]
    [InlineData("schema.exclude.list=audit\ntable.exclude.list=.*\\.tmp_.*", "a.t", "AUDIT.t a.TMP_1 public.spatial_ref_sys")]
    [InlineData("schema.include.list=a\ntable.include.list=a.t,b.t", "a.t", "b.t")]
    [InlineData("schema.include.list=ab,ac\ntable.include.list=.*\\.t,ab.*", "ab.t ac.t ab.u", "a.t abc.t ad.t b.t ac.u")]
    [InlineData("table.include.list=^public\\.(?!audit|x).*", "public.orders", "public.audit_log public.x other.orders")]
    [InlineData("table.include.list=a.t\nsignal.data.collection=a.s", "a.t a.s", "a.u")]
    public void The_sink_takes_the_tables_that_Debezium_did(string properties, string taken, string others)
    {
        var imported = Imported.Of(properties);
        var filter = new TableFilter(imported.Load().Sinks[0].Tables!);

        Assert.All(taken.Split(' '), name => Assert.True(Matches(name), name));
        Assert.DoesNotContain(others.Split(' '), Matches);

        bool Matches(string name) => filter.Matches(name.Split('.')[0], name.Split('.')[1]);
    }

    [Theory]
    [InlineData("", true)]
    [InlineData("publication.autocreate.mode=filtered", false)]
    [InlineData("publication.autocreate.mode=disabled", false)]
    [InlineData("plugin.name=decoderbufs", false)]
    public void Other_tables_are_published_only_if_Debezium_published_them(string properties, bool publishesAll)
    {
        var filter = new TableFilter(Imported.Of($"table.include.list=a.t\n{properties}").Load().Source.Tables);

        Assert.True(filter.Matches("a", "t"));
        Assert.Equal(publishesAll, filter.Matches("a", "u"));
    }

    [Fact]
    public void No_secret_reaches_the_file_or_the_report()
    {
        var imported = Imported.Of(
            "database.password=hunter2\ndatabase.sslpassword=hunter2\nmade.up=hunter2\ndatabase.user=${USER_NAME:hunter2}\n"
            + $"{Avro}value.converter.schema.registry.url=http://u:hunter2@r,http://u:hun@ter2@s\n"
            + "value.converter.basic.auth.user.info=u:hunter2\nvalue.converter.bearer.auth.token=hunter2\n"
            + $"{Producer}sasl.jaas.config=PlainLoginModule required username=\"u\" password=\"hunter2\";\n"
            + $"{Producer}ssl.keystore.type=PEM\n{Producer}ssl.keystore.key=hunter2\n{Producer}ssl.truststore.password=hunter2");

        Assert.DoesNotContain("ter2", imported.Text + imported.Report);
        Assert.Contains("'sasl.username':'u','sasl.password':'${KAFKA_PASSWORD}'", imported.Text);
        Assert.Contains("'url':'http://r,http://s'", imported.Text);
    }

    [Fact]
    public void Config_providers_still_give_their_values()
    {
        using var directory = new TempDirectory();
        File.WriteAllText(directory["db.properties"], @"password = it's a \\ secret" + "\nuser: someone");
        File.WriteAllText(directory["slot"], "taken\n");
        var imported = Imported.Of(
            $"database.password=${{file:{directory["db.properties"]}:password}}\nslot.name=${{dir:{directory.Root}:slot}}");

        var source = imported.Load().Source;

        Assert.Equal(@"it's a \ secret", Replication.Connections.ConnectionText.Parse(source.Connection).Password);
        Assert.Equal("taken", source.Slot);
        var others = Imported.Of("database.user=${secrets:kafka/db-login:user}\ndatabase.hostname=${env:HOST}.internal");
        Assert.Contains("host='${HOST}.internal' dbname=d user='${SECRETS_KAFKA_DB_LOGIN_USER}'", others.Text);
        Assert.Contains("Set the variable SECRETS_KAFKA_DB_LOGIN_USER", others.Report);
    }

    [Theory]
    [InlineData(true, "2 c,1 d,1 ")]
    [InlineData(false, "2 r")]
    public async Task The_imported_file_goes_on_from_Debeziums_slot_or_else_takes_a_snapshot(bool hasSlot, string expected)
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table other (id int primary key); insert into items values (1)");
        if (hasSlot)
        {
            await rig.Db.ExecuteAsync(
                "create publication dbz_publication for all tables",
                $"select pg_create_logical_replication_slot('{rig.Slot}', 'pgoutput')");
        }

        await rig.Db.ExecuteAsync("insert into items values (2); insert into other values (1)", "delete from items where id = 1");
        using var kafka = KafkaCluster.RealOrStandIn();
        var prefix = $"cdc-test-{Guid.NewGuid():N}";
        using var reader = await TopicReader.CreateAsync(kafka, 1, $"{prefix}.public.items", $"{prefix}.public.other");
        await File.WriteAllTextAsync(
            rig.Cdc.Directory["connector.properties"],
            $"database.hostname=127.0.0.1\ndatabase.port={rig.Server.Port}\ndatabase.user=postgres\n"
            + $"database.dbname={rig.Db.Name}\ntopic.prefix={prefix}\nslot.name={rig.Slot}\n"
            + $"plugin.name={(hasSlot ? "pgoutput" : "decoderbufs")}\ntable.include.list=PUBLIC.ITEMS,public.not_yet");

        var imported = await rig.Cdc.RunAsync("import", "debezium", "connector.properties", "--bootstrap-servers", kafka.BootstrapServers);
        rig.Cdc.Configure(imported.Output);
        await rig.Cdc.CatchUpAsync();

        var records = await reader.ReadToEndAsync();
        Assert.Equal(0, imported.Code);
        Assert.Equal(
            expected.Split(','),
            records.Select(record => $"{Payload(record.Key!)!["id"]} {Payload(record.Value ?? "{}")?["op"]}"));

        static JsonNode? Payload(string json) => JsonNode.Parse(json)!["payload"];
    }
}
