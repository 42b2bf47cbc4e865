namespace CdcService.Tests;

/// <summary>
/// Holds what becomes of each property in the manual of Debezium 3.7's PostgreSQL connector, and of those that Kafka Connect
/// gives every source connector. Each is tried with a value that is not its default.
/// </summary>
[Trait("Suite", "Once")]
public sealed class ImportPropertyTests
{
    // A property that counts only beside another follows that one, after a plus.
    private const string Mapped = """
        slot.name=s slot.failover=true publication.name=b database.hostname=h database.port=1 database.user=u database.password=w
        database.dbname=e database.connection.factory.class=io.debezium.connector.postgresql.connection.PostgresAwsIamConnectionFactory
        topic.prefix=q schema.include.list=a schema.exclude.list=a table.include.list=a.b table.exclude.list=a.b
        column.include.list=a column.exclude.list=a skip.messages.without.change=true time.precision.mode=structured
        decimal.handling.mode=double hstore.handling.mode=map interval.handling.mode=string database.sslmode=require
        database.sslcert=c database.sslkey=k database.sslpassword=w database.sslrootcert=r
        database.sslfactory=org.postgresql.ssl.NonValidatingFactory tombstones.on.delete=false column.truncate.to.1.chars=a
        column.mask.with.0.chars=a column.mask.hash.MD5.with.salt.s=a column.mask.hash.v2.MD5.with.salt.s=a
        column.propagate.source.type=a datatype.propagate.source.type=a message.key.columns=a.b:c publication.autocreate.mode=filtered
        binary.handling.mode=base64-url-safe schema.name.adjustment.mode=avro_unicode field.name.adjustment.mode=avro
        money.fraction.digits=0 message.prefix.include.list=a message.prefix.exclude.list=a snapshot.mode=always
        snapshot.mode=configuration_based+snapshot.mode.configuration.based.snapshot.data=true
        snapshot.mode=configuration_based+snapshot.mode.configuration.based.start.stream=true snapshot.include.collection.list=a.b
        include.unknown.datatypes=true heartbeat.interval.ms=1 heartbeat.interval.ms=1+heartbeat.action.query=q
        heartbeat.interval.ms=1+topic.heartbeat.prefix=b heartbeat.interval.ms=1+topic.heartbeat.name=b slot.stream.params=origin=none
        unavailable.value.placeholder=hex:41 provide.transaction.metadata=true publish.via.partition.root=true skipped.operations=c,u
        signal.data.collection=a.b signal.enabled.channels=source,jmx topic.delimiter=_ topic.transaction=t extended.headers.enabled=false
        key.converter=StringConverter value.converter=ByteArrayConverter transforms= predicates= exactly.once.support=required
        topic.creation.groups=g topic.creation.default.partitions=2 topic.creation.default.replication.factor=2
        """;

    private const string Harmless = """
        name=n connector.class=PostgresConnector tasks.max=2 plugin.name=pgoutput offset.mismatch.strategy=trust_slot
        database.tcpKeepAlive=false snapshot.isolation.mode=read_committed snapshot.mode.configuration.based.snapshot.schema=true
        snapshot.mode.configuration.based.snapshot.on.schema.error=true snapshot.mode.configuration.based.snapshot.on.data.error=true
        snapshot.mode.custom.name=c snapshot.locking.mode=shared snapshot.locking.mode.custom.name=c snapshot.query.mode.custom.name=c
        snapshot.lock.timeout.ms=1 event.processing.failure.handling.mode=skip max.batch.size=1 max.queue.size=1
        max.queue.size.in.bytes=1 poll.interval.ms=1 poll.dispatch.interval.ms=1 status.update.interval.ms=1
        schema.refresh.mode=columns_diff_exclude_unchanged_toast snapshot.delay.ms=1 statistics.metrics.enabled=false
        streaming.delay.ms=1 snapshot.fetch.size=1 slot.max.retries=1 slot.retry.delay.ms=1 lsn.flush.mode=connector_and_driver
        retriable.restart.connector.wait.ms=1 notification.enabled.channels=log incremental.snapshot.chunk.size=1
        incremental.snapshot.watermarking.strategy=insert_delete read.only=true topic.cache.size=1 snapshot.max.threads=4
        legacy.snapshot.max.threads=true custom.metric.tags=a=b custom.sanitize.pattern=a errors.max.retries=1
        database.query.timeout.ms=1 guardrail.collections.max=1 guardrail.collections.limit.action=fail signal.kafka.topic=t
        signal.kafka.groupId=g signal.kafka.bootstrap.servers=k signal.kafka.poll.timeout.ms=1 signal.consumer.client.id=c
        notification.sink.topic.name=t
        tasks.max.enforce=false connector.plugin.version=1 key.converter.plugin.version=1 value.converter.plugin.version=1
        header.converter.plugin.version=1 config.action.reload=none errors.retry.timeout=1 errors.retry.delay.max.ms=1
        errors.tolerance=all errors.log.enable=true errors.log.include.messages=true transaction.boundary=interval
        transaction.boundary.interval.ms=1 offsets.storage.topic=t
        """;

    private const string Blocking = """
        plugin.name=yboutput slot.drop.on.stop=true database.connection.factory.class=a.B database.sslfactory=a.B
        publication.autocreate.mode=no_tables replica.identity.autoset.values=a.b:FULL converters=c snapshot.mode=custom
        snapshot.query.mode=custom snapshot.select.statement.overrides=a.b database.initial.statements=s slot.stream.params=a=b
        flush.lsn.source=false lsn.flush.mode=manual signal.enabled.channels=kafka notification.enabled.channels=sink
        xmin.fetch.interval.ms=1 topic.naming.strategy=a.B post.processors=p include.schema.comments=true sourceinfo.struct.maker=a.B
        transaction.metadata.factory=a.B header.converter=a.B producer.override.partitioner.class=a.B
        """;

    [Theory]
    [InlineData("mapped")]
    [InlineData("not needed")]
    [InlineData("unsettled")]
    public void Each_documented_property_has_its_fate(string fate)
    {
        var entries = fate switch { "mapped" => Mapped, "not needed" => Harmless, _ => Blocking };
        var plain = Imported.Of("").Text;

        Assert.All(entries.Split([' ', '\n'], StringSplitOptions.RemoveEmptyEntries), entry =>
        {
            var imported = Imported.Of(entry.Replace('+', '\n'));
            var name = entry.Split('+')[^1].Split('=')[0].Replace("salt.s", "salt.***");
            var outcome = imported.Outcomes.Single(outcome => outcome.Name == name);
            Assert.Equal(fate, outcome.Fate);
            Assert.DoesNotContain("does not know", outcome.Detail);
            Assert.Equal(fate == "unsettled", imported.Unsettled.Count > 0);
            if (fate == "not needed")
                Assert.Equal(plain, imported.Text);
        });
    }
}
