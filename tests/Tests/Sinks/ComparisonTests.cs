using System.Text;
using CdcService.Sinks;
using CdcService.Sinks.Kafka.Comparison;

namespace CdcService.Tests;

/// <summary>Tests how records are paired and judged, on lists of records. JSON is written with single quotes here.</summary>
[Trait("Suite", "Once")]
public sealed class ComparisonTests
{
    private const int Start = 100;

    private readonly List<RawRecord> _ours = [];
    private readonly List<RawRecord> _theirs = [];
    private DebeziumSettings _settings = new("p", "d");
    private int _end = int.MaxValue;

    [Theory]
    [InlineData("'ts_ms':1}", "'ts_ms':2}", "")]
    [InlineData("'version':'3'", "'version':'4'", "")]
    [InlineData("'price':1.0", "'price':1.00", "")]
    [InlineData("'ts_ms':1}", "'at':1}", "value.at value.ts_ms")]
    [InlineData("'version':5", "'version':6", "value.after.version")]
    [InlineData("'price':1.0", "'price':1.00000000000000000000001", "value.after.price")]
    [InlineData("'price':1.0", "'price':'1.0'", "value.after.price")]
    [InlineData("'version':5,", "", "value.after.version")]
    [InlineData("'version':5,'price':1.0", "'price':1.0,'version':5", "value.after")]
    [InlineData("'snapshot':'false'", "'snapshot':'false','xmin':4", "value.source.xmin")]
    public void Only_what_differs_from_run_to_run_is_left_out(string ours, string theirs, string fields)
    {
        var value = Envelope(7, "'version':5,'price':1.0");
        Ours("1", value, xid: 7);
        Theirs("1", value.Replace(ours, theirs));

        Assert.Equal(fields, Differences());
    }

    [Theory]
    [InlineData("{'id':1}", "{'id': 1}", "key")]
    [InlineData("{'id':1}", "{'ID':1}", "key.ID key.id")]
    [InlineData("{'id':1}", "Struct{id=1}", "key")]
    [InlineData("{'id':1}", null, "key")]
    [InlineData(
        "{'schema':{'fields':[{'field':'id','type':'int32'}]},'payload':{'id':1}}",
        "{'schema':{'fields':[{'type':'int64','field':'id'}]},'payload':{'id':1}}",
        "key.schema.fields[id].type")]
    public void A_key_must_have_the_same_bytes(string ours, string? theirs, string fields)
    {
        Ours(ours, Envelope(7, "'id':1"), xid: 7);
        Theirs(theirs, Envelope(7, "'id':1"));

        Assert.Equal(fields, Differences());
    }

    [Fact]
    public void A_flattened_row_is_compared_but_for_the_times_and_positions_that_were_added()
    {
        _settings = _settings with { Flatten = new(fields: ["source.ts_ms:at", "op"], headers: ["lsn"]) };
        Ours("1", "{'time':1,'ts_ms':1,'__at':1,'__op':'c'}", headers: [("id", "00000000016B3748-0000000002"), ("__lsn", "1")]);
        Theirs("1", "{'time':2,'ts_ms':2,'__at':2,'__op':'u'}", headers: [("id", "an outbox's"), ("__lsn", "2")]);

        Assert.Equal("value.time value.ts_ms value.__op headers.id", Differences());
    }

    [Fact]
    public void Changes_from_before_and_after_the_window_are_not_missing()
    {
        Theirs("1", "{'n':0}");
        Theirs("2", "{'n':0}", topic: "p.other");
        Both("1", "{'n':1}");
        Both("1", null);
        _end = _theirs.Count;
        Theirs("1", "{'n':3}");

        var result = Compare();

        Assert.True(result.IsAlike, result.Verdict);
        Assert.Equal([2, 3], [result.Tables.Sum(table => table.Alike), result.Tables.Sum(table => table.NotCompared)]);
    }

    [Fact]
    public void A_record_that_one_side_lacks_inside_the_window_is_missing()
    {
        Theirs("9", Envelope(6, "'n':0"), topic: "p.first");
        Both("1", "{'n':1}");
        Theirs("1", "{'n':2}");
        Both("1", "{'n':3}");
        Ours("2", "{'n':4}");
        Theirs("3", "{'n':5}", topic: "p.last");

        var result = Compare();

        Assert.False(result.IsAlike);
        Assert.Equal([3, 1], [result.Tables.Sum(table => table.OnlyDebezium), result.Tables.Sum(table => table.OnlyCdc)]);
    }

    [Fact]
    public void A_changed_record_is_told_from_an_earlier_one_of_its_key()
    {
        Theirs("1", "{'a':0,'b':0,'c':0}");
        Theirs("1", "{'a':1,'b':1,'c':'x'}");
        Ours("1", "{'a':1,'b':1,'c':1}");

        Assert.Equal("value.c", Differences());
    }

    [Fact]
    public void Changes_of_one_key_in_another_order_differ()
    {
        Ours("1", Envelope(7, "'n':1"), xid: 7);
        Ours("1", Envelope(8, "'n':2"), xid: 8);
        Theirs("1", Envelope(8, "'n':2"));
        Theirs("1", Envelope(7, "'n':1"));

        Assert.Equal("order", Differences());
    }

    [Fact]
    public void Nothing_is_alike_if_nothing_was_compared()
    {
        Theirs("{'serverName':'p'}", "{'ts_ms':1}");
        Theirs("1", Envelope(7, "'n':1").Replace("'false'", "'incremental'"));

        var result = Compare();

        Assert.False(result.IsAlike);
        Assert.StartsWith("Nothing was compared", result.Verdict);
    }

    private static string Envelope(int xid, string row) =>
        $"{{'after':{{{row}}},'source':{{'version':'3','connector':'postgresql','snapshot':'false','txId':{xid},'lsn':{Start + xid}}},"
        + "'op':'c','ts_ms':1}";

    private static RawRecord Record(string topic, string? key, string? value, (string Name, string Value)[]? headers)
    {
        return new(topic, Bytes(key), Bytes(value), [.. (headers ?? []).Select(header => (header.Name, Bytes(header.Value)))]);

        static byte[]? Bytes(string? text) => text is null ? null : Encoding.UTF8.GetBytes(text.Replace('\'', '"'));
    }

    private void Ours(string key, string? value, uint? xid = null, (string, string)[]? headers = null) =>
        _ours.Add(Record("p.t", key, value, headers) with { CommitLsn = new(Start), Xid = xid });

    private void Theirs(string? key, string? value, string topic = "p.t", (string, string)[]? headers = null) =>
        _theirs.Add(Record(topic, key, value, headers) with { Partition = 0, Offset = _theirs.Count, Timestamp = _theirs.Count });

    private void Both(string key, string? value)
    {
        Ours(key, value);
        Theirs(key, value);
    }

    private string Differences()
    {
        var result = Compare();
        var fields = result.Tables.SelectMany(table => table.Differences).Select(difference => difference.Field).ToList();
        Assert.Equal(fields.Count == 0, result.IsAlike);
        return string.Join(' ', fields);
    }

    private ComparisonResult Compare()
    {
        using var schemas = new SchemaBook(new() { BootstrapServers = "unused" });
        var decoder = new SampleDecoder(schemas, new FieldRules(_settings, []), "p");
        var ours = decoder.Describe(_ours);
        var theirs = decoder.Describe(_theirs);
        var pairs = new Pairing(new SampleDiffer(decoder, showsValues: false)).Of(ours, theirs);
        var window = new Window(new(Start), ours, pairs, record => record.Offset < _end);
        return new Tally(window).Of(ours, theirs, pairs, areOursCut: false, areTheirsCut: false);
    }
}
