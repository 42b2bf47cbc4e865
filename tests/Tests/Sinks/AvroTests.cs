using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Replication.Types;
using CdcService.Sinks;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AvroTests
{
    private static readonly SchemaRegistryOptions Avro = new() { Url = "" };

    /// <summary>Gives every type of the catalog a column, and the first of some texts that the type accepts.</summary>
    private const string EveryType = """
        create extension hstore; create extension ltree; create extension citext; create extension isn;
        create table items (id int primary key); insert into items values (1), (2);
        do $$ declare t record; sample text; begin
            for t in select oid, typname, typarray from pg_type e where typtype in ('b', 'r', 'm') and typcategory <> 'Z' and typarray <> 0
                     and typname !~ '^(aclitem|gtsvector|ghstore|ltree_gist|reg)' or typname in ('regclass', 'char') loop
                foreach sample in array array['1 2', '1', '2026-01-02 03:04:05.6+01', '(1,2)', '((0,0),(1,1))', '<(0,0),1>', '{1,2,3}',
                    '10.0.0.1', '08:00:2b:01:02:03', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'empty', '{}', '0/1', '1:2:', 'a=>1',
                    '9780393040029', '9790260000438', '9771436452008', '036000291452'] loop
                    begin
                        execute format('alter table items add %I %s, add %I %s',
                            'c_' || t.typname, t.oid::regtype, 'a_' || t.typname, t.typarray::regtype);
                        execute format('update items set %I = %L, %I = %L where id = 1',
                            'c_' || t.typname, sample, 'a_' || t.typname, array[sample]);
                        exit;
                    exception when others then null;
                    end;
                end loop;
            end loop;
        end $$
        """;

    [Fact]
    public async Task Every_type_has_a_form_in_every_mode_and_Apaches_reader_finds_the_JSON_formats_values()
    {
        await using var rig = await Rig.CreateAsync(EveryType);
        var changes = await rig.CaptureAsync("update items set id = id + 2");
        var columns = changes[0].Table!.Columns.Select(column => column.Name).ToList();
        Assert.Superset(new HashSet<string> { "c_int2vector", "a_oidvector", "c_money", "a_box", "c_tstzmultirange" }, columns.ToHashSet());
        Assert.InRange(columns.Count, 140, 400);

        foreach (var mode in Enum.GetValues<TimeMode>().Select(mode => (int)mode))
        {
            var settings = Rendered.Plain with
            {
                Times = (TimeMode)mode,
                Decimals = (DecimalMode)(mode % 3),
                Binary = (BinaryMode)(mode % 4),
                HstoreAsMap = mode % 2 == 0,
                IntervalsAsStrings = mode > 2,
                UnknownTypes = mode != 1,
            };
            var expected = new Rendered(settings, changes).Values.Where(value => value.Length > 0).Select(value => JsonNode.Parse(value)!);

            // With a transform, a record takes another way to its bytes.
            RecordTransform[] transforms = mode == 0 ? [new("DropHeaders", new Dictionary<string, string> { ["headers"] = "x" })] : [];
            var read = await new Rendered(settings with { Transforms = transforms }, changes, Avro).ReadAvroAsync();

            Assert.Equal(6, read.Count);
            Assert.All(expected.Zip(read), pair =>
            {
                var row = (string?)pair.First["op"] == "d" ? "before" : "after";
                foreach (var (column, value) in pair.First[row]!.AsObject())
                    Assert.True(JsonNode.DeepEquals(value, pair.Second![row]![column]), $"{column}: {pair.Second[row]![column]}");
                Assert.Equal((string?)pair.First["source"]!["sequence"], (string?)pair.Second!["source"]!["sequence"]);
            });
            Assert.Contains(read, value => value!["after"]?["c_int2vector"]?.ToJsonString() == "[1,2]");
        }

        var native = await new Rendered(new JsonFormat(), changes, Avro).ReadAvroAsync();
        Assert.Equal(columns, native[0]!["after"]!.AsObject().Select(member => member.Key));
    }

    [Fact]
    public async Task Schemas_are_those_of_Confluents_converter_and_each_is_registered_once()
    {
        await using var rig = await Rig.CreateAsync("""
            create table "Order Items" ("Item Id" int2 primary key, total numeric(6, 2) default 1.5, day date not null, free numeric)
            """);
        var changes = await rig.CaptureAsync(
            """insert into "Order Items" values (1, 2, '1970-01-03'), (2, null, '1970-01-03')""",
            "select pg_logical_emit_message(true, 'note', 'hi')");
        var settings = Rendered.Plain with { SchemaNames = NameMode.Avro, FieldNames = NameMode.Avro, Times = TimeMode.Connect };

        var rendered = new Rendered(settings with { Flatten = new() }, changes, Avro);

        Assert.Equal(
            ["shop.public.Order_Items-key", "shop.public.Order_Items-value", "shop.message-key", "shop.message-value"],
            rendered.Registered.Select(entry => entry.Subject));
        AssertJson(
            """
            {"type":"record","name":"Key","namespace":"shop.public.Order_Items","connect.name":"shop.public.Order_Items.Key",
             "fields":[{"name":"Item_Id","type":{"type":"int","connect.type":"int16"}}]}
            """,
            JsonNode.Parse(rendered.Registered[0].Schema));
        var fields = JsonNode.Parse(rendered.Registered[1].Schema)!["fields"]!;
        AssertJson(
            """
            {"name":"total","default":"\u0000\u0096","type":[{"type":"bytes","scale":2,"precision":6,"connect.version":1,
             "connect.parameters":{"scale":"2","connect.decimal.precision":"6"},"connect.default":"\u0000\u0096",
             "connect.name":"org.apache.kafka.connect.data.Decimal","logicalType":"decimal"},"null"]}
            """,
            fields[1]);
        Assert.Equal("date", (string?)fields[2]!["type"]!["logicalType"]);
        var values = await rendered.ReadAvroAsync();
        AssertJson("""{"Item_Id":2,"total":"AJY=","day":2,"free":null}""", values[1]);
        AssertJson("""{"prefix":"note","content":"aGk="}""", values[2]!["message"]);

        var illegal = Assert.Throws<SinkException>(() => new Rendered(Rendered.Plain, changes, Avro));
        Assert.Matches("public.Order Items cannot be sent.*Item Id.*fieldNames", illegal.Message);
        Assert.Null(illegal.Position);
    }

    [Theory]
    [InlineData(SubjectStrategy.Record, "cdc.public.items.Change")]
    [InlineData(SubjectStrategy.TopicRecord, "cdc.public.items-cdc.public.items.Change")]
    public async Task The_native_format_names_the_values_that_are_not_known(SubjectStrategy strategy, string subject)
    {
        var buffer = new ChangeBuffer();
        buffer.Add(Synthetic.Table(), new Position(new Lsn(9), 1), 2, note: null, Operation.Update, oldId: 1);

        var rendered = new Rendered(new JsonFormat(), buffer.Batch(), new() { Url = "", ValueSubject = strategy });

        Assert.Equal(subject, rendered.Registered[1].Subject);
        AssertJson("""[{"id":1},{"id":2}]""", new JsonArray([.. await rendered.ReadAvroAsync(keys: true)]));
        AssertJson(
            """
            {"id":"0000000000000009-0000000001","op":"update","schema":"public","table":"items","before":{"id":1,"note":null},
             "after":{"id":2,"note":null},"absent":["note"],"unchanged":["note"],"command":null,"statement":null,
             "xid":7,"lsn":"0/9","committedAt":0,"context":null}
            """,
            Assert.Single(await rendered.ReadAvroAsync()));
    }

    [Fact]
    public void JSON_Schema_has_the_plain_JSON_behind_an_id()
    {
        var changes = Synthetic.Inserts(1, 1, "a");
        var registry = new SchemaRegistryOptions { Url = "", Keys = RegistryFormat.None, Values = RegistryFormat.JsonSchema };

        var debezium = new Rendered(Rendered.Plain with { Flatten = new() }, changes, registry);
        var native = new Rendered(new JsonFormat(), changes, registry);

        Assert.Equal(["{\"id\":1}", "\0\0\0\0\u0001{\"id\":1,\"note\":\"a\"}"], [debezium.Keys[0], debezium.Values[0]]);
        AssertJson(
            """
            {"type":"object","title":"shop.public.items.Value","properties":{
             "id":{"connect.index":0,"oneOf":[{"type":"null"},{"type":"integer","connect.type":"int32"}]},
             "note":{"connect.index":1,"oneOf":[{"type":"null"},{"type":"string"}]}}}
            """,
            JsonNode.Parse(Assert.Single(debezium.Registered).Schema));
        Assert.Equal("\0\0\0\0\u0001" + Rendered.Text(changes[0].Encode(new JsonFormat())), native.Values[0]);
    }

    [Fact]
    public async Task A_value_that_Avro_cannot_hold_is_refused_for_good_with_its_column()
    {
        await using var rig = await Rig.CreateAsync("create table items (id int primary key, grid int[], n numeric(3) not null)");
        var changes = await rig.CaptureAsync("insert into items values (1, '{{1},{2}}', 1), (2, null, 'NaN')");

        foreach (var (change, column) in changes.Zip(["grid", "n"]))
        {
            var error = Assert.Throws<SinkException>(() => new Rendered(Rendered.Plain, [change], Avro));
            Assert.Equal(change.Position, error.Position);
            Assert.Contains($"The column \"{column}\"", error.Message);
        }
    }

    [Fact]
    public async Task A_sparse_vector_is_a_list_of_pairs()
    {
        var table = Synthetic.Table();
        Column[] columns = [table.Columns[0], new(1, "note", 20000, new("sparsevec", -1), PgType.Text)];
        var changes = Synthetic.Inserts(1, 1, "{1:1,3:2.5}/5", new Table(1, "public", "items", default, columns, [columns[0]]));
        var settings = Rendered.Plain with { Flatten = new() };

        Assert.Equal("""{"id":1,"note":{"dimensions":5,"vector":[[1,1.0],[3,2.5]]}}""", new Rendered(settings, changes).Values[0]);
        AssertJson(
            """{"dimensions":5,"vector":[{"key":1,"value":1.0},{"key":3,"value":2.5}]}""",
            (await new Rendered(settings, changes, Avro).ReadAvroAsync())[0]!["note"]);
    }

    private static void AssertJson(string expected, JsonNode? actual) =>
        Assert.True(JsonNode.DeepEquals(JsonNode.Parse(expected), actual), actual?.ToJsonString());
}
