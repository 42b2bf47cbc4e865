using CdcService.Replication.PgOutput;
using static CdcService.Tests.Wire;

namespace CdcService.Tests;

public sealed class DecoderTests
{
    private const long Day = 86_400_000_001;
    private const string Time = "2000-01-02T00:00:00.000001Z";

    private static readonly (byte[] Bytes, bool Streamed, string Fields)[] Samples =
    [
        (Of('B', 0x1_0000_00A0L, Day, 741), false, $"1/A0 {Time} 741"),
        (Of('C', '\0', 0xA0L, 0xD0L, Day), false, $"0/A0 0/D0 {Time}"),
        (Of('O', 5L, "upstream"), false, "0/5 upstream"),
        (
            Of('R', 9, "shop", "Örders", 'f', (short)2, '\x01', "id", 23, -1, '\0', "total", 1700, 786438),
            false,
            "0 9 shop Örders Full True id 23 -1 False total 1700 786438"),
        (Of('R', 741, 9, "", "t", 'd', (short)0), true, "741 9 pg_catalog t Default"),
        (Of('Y', 70000, "public", "mood"), false, "0 70000 public mood"),
        (Of('Y', 741, 70000, "", "int4"), true, "741 70000 pg_catalog int4"),
        (Of('I', 9, 'N', (short)4, Text("7"), 'n', 'u', 'b', 2, "xy"u8.ToArray()), false, "0 9 (t7,n,u,bxy)"),
        (Of('I', 741, 9, 'N', (short)1, Text("")), true, "741 9 (t)"),
        (Of('U', 9, 'N', (short)1, Text("7")), false, "0 9 None () (t7)"),
        (Of('U', 9, 'K', (short)1, Text("6"), 'N', (short)1, Text("7")), false, "0 9 Key (t6) (t7)"),
        (Of('U', 741, 9, 'O', (short)1, 'n', 'N', (short)1, 'u'), true, "741 9 Full (n) (u)"),
        (Of('D', 9, 'K', (short)2, Text("7"), 'n'), false, "0 9 Key (t7,n)"),
        (Of('D', 741, 9, 'O', (short)1, Text("7")), true, "741 9 Full (t7)"),
        (Of('T', 2, '\x01', 9, 10), false, "0 True False 9,10"),
        (Of('T', 741, 1, '\x02', 9), true, "741 False True 9"),
        (Of('M', '\0', 0xA0L, "app", 2, "hi"u8.ToArray()), false, "0 False 0/A0 app hi"),
        (Of('M', 741, '\x01', 0xA0L, "app", 0), true, "741 True 0/A0 app "),
        (Of('S', 741, '\x01'), false, "741 True"),
        (Of('E'), true, "StreamStopMessage"),
        (Of('c', 741, '\0', 0xA0L, 0xD0L, Day), false, $"741 0/A0 0/D0 {Time}"),
        (Of('A', 741, 742), false, "741 742"),
        (Of('A', 741, 742, 0xA0L, Day), false, $"741 742 0/A0 {Time}"),
        (Of('b', 0xA0L, 0xD0L, Day, 741, "g"), false, $"0/A0 0/D0 {Time} 741 g"),
        (Of('P', '\0', 0xA0L, 0xD0L, Day, 741, "g"), false, $"0/A0 0/D0 {Time} 741 g"),
        (Of('p', '\0', 0xA0L, 0xD0L, Day, 741, "g"), false, $"0/A0 0/D0 {Time} 741 g"),
        (Of('K', '\0', 0xA0L, 0xD0L, Day, 741, "g"), false, $"0/A0 0/D0 {Time} 741 g"),
        (Of('r', '\0', 0xA0L, 0xD0L, 0L, Day, 741, "g"), false, $"0/A0 0/D0 2000-01-01T00:00:00Z {Time} 741 g"),
    ];

    [Fact]
    public void Every_kind_of_message_decodes_to_its_fields()
    {
        Assert.All(Samples, sample => Assert.Equal(sample.Fields, Describe(sample.Bytes, sample.Streamed)));
        Assert.Empty(Enum.GetValues<MessageKind>().Except(Samples.Select(sample => (MessageKind)sample.Bytes[0])));
    }

    [Fact]
    public void A_message_that_is_cut_anywhere_or_runs_on_is_refused() => Assert.All(Samples, sample =>
    {
        // The first nine bytes of the long Stream Abort are the short one.
        foreach (var length in Enumerable.Range(1, sample.Bytes.Length - 1).Where(length => (sample.Bytes[0], length) != ('A', 9)))
        {
            var error = Assert.Throws<PgOutputException>(() => Describe(sample.Bytes.AsSpan(0, length), sample.Streamed));
            Assert.Equal(((MessageKind)sample.Bytes[0]).ToString(), error.MessageName);
            Assert.InRange(error.Offset, 1, length);
        }

        Assert.Throws<PgOutputException>(() => Describe([.. sample.Bytes, 0], sample.Streamed));
    });

    [Fact]
    public void An_error_names_the_message_the_field_and_the_offset()
    {
        var error = Assert.Throws<PgOutputException>(() => Describe(Of('I', 9, 'N', (short)1, 't', 50, "abc"), false));
        Assert.Equal("Malformed pgoutput message Insert: field \"column value\" at offset 13 needs 50 bytes, and 4 remain.", error.Message);
        Assert.Equal("type", Assert.Throws<PgOutputException>(() => Describe(Of('Z'), false)).Field);
        Assert.Equal("type", Assert.Throws<PgOutputException>(() => Describe([], false)).Field);
    }

    [Fact]
    public void Mutated_messages_decode_or_are_refused_and_never_cause_a_large_allocation()
    {
        var random = new Random(1);
        var refused = 0;
        for (var i = 0; i < 30_000; i++)
        {
            var (bytes, streamed, _) = Samples[random.Next(Samples.Length)];
            bytes = Mutation.Of(bytes, random, [0, 1, 0x7F, 0x80, 0xFF]);
            refused += Mutation.Survives<PgOutputException>(() => Describe(bytes, streamed)) ? 0 : 1;
        }

        Assert.InRange(refused, 5_000, 29_000);
    }

    [Fact]
    public async Task What_a_real_server_sends_decodes_under_each_of_its_protocols()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            "create type mood as enum ('ok'); create table items (id int primary key, feeling mood)",
            "logical_decoding_work_mem = 64kB");
        const string Many = "insert into items select generate_series(10, 3000)";
        await rig.Db.ExecuteAsync(
            "create publication p for table items",
            "select pg_replication_origin_create('upstream')",
            "select pg_create_logical_replication_slot('plain', 'pgoutput'), "
            + "pg_create_logical_replication_slot('two', 'pgoutput', false, true)",
            "insert into items values (1, 'ok'); update items set id = 2; delete from items; "
            + "select pg_logical_emit_message(true, 'a', 'b')",
            $"begin; {Many}; savepoint s; update items set feeling = 'ok'; rollback to s; commit",
            "truncate items",
            $"begin; {Many}; prepare transaction 'big'",
            "commit prepared 'big'",
            "begin; insert into items values (1); prepare transaction 'small'",
            "rollback prepared 'small'",
            "select pg_replication_origin_session_setup('upstream')",
            "insert into items values (2)");

        const string Basic = "BCDIMORTUY";
        (int Since, string Slot, string Options, string Kinds)[] protocols =
        [
            (14, "plain", "'1'", Basic),
            (14, "plain", "'2', 'streaming', 'on', 'binary', 'true'", Basic + "AESc"),
            (15, "two", "'3', 'streaming', 'on', 'two_phase', 'on'", Basic + "AEScbPKrp"),
            (16, "two", "'4', 'streaming', 'parallel', 'two_phase', 'on'", Basic + "AEScbPKrp"),
        ];
        foreach (var (_, slot, options, expected) in protocols.Where(protocol => protocol.Since <= rig.Server.Version))
        {
            var messages = await rig.Db.ColumnAsync<byte[]>(
                $"select data from pg_logical_slot_peek_binary_changes('{slot}', null, null, "
                + $"'publication_names', 'p', 'messages', 'true', 'proto_version', {options})");
            var streamed = false;
            foreach (var message in messages)
            {
                Describe(message, streamed);
                streamed = message[0] == 'S' || (streamed && message[0] != 'E');
            }

            Assert.Equal(expected.Order(), messages.Select(message => (char)message[0]).Distinct().Order());
        }
    }
}
