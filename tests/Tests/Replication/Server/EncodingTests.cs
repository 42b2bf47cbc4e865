using System.Text.Json.Nodes;
using System.Text.Unicode;

namespace CdcService.Tests;

public sealed class EncodingTests
{
    [Fact]
    [Trait("Suite", "Once")]
    public async Task Every_server_encoding_is_read_as_the_server_itself_converts_it()
    {
        var server = await SharedServer.GetAsync();
        var encodings = await server.Database().ColumnAsync<string>("""
            select pg_encoding_to_char(g)::text from generate_series(1, 34) g
            where pg_encoding_to_char(g) not in ('UTF8', 'MULE_INTERNAL', '')
            """);
        Assert.Equal(32, encodings.Count);
        foreach (var encoding in encodings)
        {
            await using var rig = await Rig.CreateAsync(Rig.Items, $"encoding '{encoding}'");

            // The text has each valid character of the bytes 161 to 254. In the EUC encodings, where a character has
            // two bytes, it has two rows of the first plane instead.
            await rig.Db.ExecuteAsync($$"""
                do $x$ declare code bytea; text_ text := ''; begin
                    for code in
                        select decode(case when '{{encoding}}' like 'EUC%' then to_hex(row_) else '' end || to_hex(low), 'hex')
                        from unnest('{161,196}'::int[]) row_, generate_series(161, 254) low
                    loop
                        begin
                            perform convert(code, getdatabaseencoding(), 'UTF8');
                            text_ := text_ || convert_from(code, getdatabaseencoding());
                        exception when others then null; end;
                    end loop;
                    insert into items values (1, text_);
                end $x$
                """);

            await rig.CaptureAsync("insert into items select 2, note from items");

            Assert.True(rig.Sink.Changes[1].After!.Value.Get<string>("note")!.Length > 50, encoding);
            await rig.AssertMirrorsAsync(rig.Sink, "items");
        }
    }

    [Theory]
    [InlineData("SQL_ASCII", @"\351")]
    [InlineData("WIN1252", @"\201")]
    [InlineData("EUC_JP", @"\251\241")]
    public async Task A_bad_byte_costs_one_event_which_is_named_and_can_be_a_dead_letter(string encoding, string bad)
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items values (1, 'a'), (2, e'caf{bad}'); create table other (id int primary key)",
            $"encoding '{encoding}'");
        rig.ConfigureProgram();
        var (code, _, errors) = await rig.Cdc.RunAsync("run", "--until-caught-up");
        Assert.Equal(1, code);
        Assert.Contains("of public.items in the row id=2 has a byte", errors);

        rig.ConfigureProgram(new { name = "copy", type = "file", path = "changes.jsonl", deadLetters = "dead" });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync($"insert into items values (3, e'{bad}'), (4, 'd'); insert into other values (1)");
        await rig.Cdc.CatchUpAsync();
        var letters = Directory.GetFiles(rig.Cdc.Directory["dead/copy"]).Order().ToList();
        Assert.Equal([2, 3], letters.Select(path => (int)JsonNode.Parse(File.ReadAllText(path))!["event"]!["key"]!["id"]!));
        Assert.All(letters.Append(rig.Cdc.Directory["changes.jsonl"]), path => Assert.True(Utf8.IsValid(File.ReadAllBytes(path))));

        await rig.Db.ExecuteAsync("update items set note = 'mended' where id in (2, 3)");
        Assert.Equal(0, (await rig.Cdc.RunAsync("replay", "--sink", "copy")).Code);
        await rig.Cdc.CatchUpAsync();
        Assert.Null(await Fold.Of(rig.Cdc.Lines()).DifferenceAsync(rig.Db, "items"));
        Assert.Null(await Fold.Of(rig.Cdc.Lines()).DifferenceAsync(rig.Db, "other"));
    }

    [Fact]
    public async Task A_bad_byte_in_a_name_stops_no_other_table_and_one_in_an_excluded_column_stops_nothing()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items values (1, e'\\351'); do $$ begin"
            + " execute format('create table %I (id int primary key); insert into %1$I values (1)', e'caf\\351'); end $$",
            "encoding 'SQL_ASCII'");
        rig.SetRules("{ 'rules': [{ 'tables': 'items', 'excludeColumns': 'note' }] }");

        await rig.CaptureAsync(
            @"insert into items values (2, e'\351')",
            @"do $$ begin execute format('insert into %I values (2)', e'caf\351'); end $$");
        Assert.Equal(["read items", "insert items"], rig.Sink.Summary);
        Assert.Contains(@"caf\xE9", rig.Log.ToString());

        await rig.CaptureAsync(@"do $$ begin execute format('alter table %I rename to cafe', e'caf\351'); end $$");
        await rig.AssertMirrorsAsync(rig.Sink, "cafe");
    }

    [Fact]
    public async Task The_update_that_corrects_a_value_is_delivered_without_the_old_one()
    {
        await using var rig = await Rig.CreateAsync(
            $@"{Rig.Items}; alter table items replica identity full; insert into items values (1, e'\351')",
            "encoding 'SQL_ASCII'");
        rig.Options.Source.Snapshot = SnapshotMode.Never;

        var update = Assert.Single(await rig.CaptureAsync("update items set note = 'mended'"));

        Assert.Equal(("{\"id\":1}", "mended"), ($"{update.Before}", update.After!.Value.Get<string>("note")));
    }

    [Fact]
    public async Task A_role_whose_name_is_not_ASCII_can_read_a_database_of_another_encoding()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'ä')", "encoding 'LATIN1'");
        await rig.Server.Database().ExecuteAsync($"create role \"josé{rig.Slot}\" login superuser");
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, $"jos%C3%A9{rig.Slot}");

        await rig.CaptureAsync("insert into items values (2, 'ü')");

        await rig.AssertMirrorsAsync(rig.Sink, "items");
    }

    [Fact]
    public async Task Names_keys_conditions_and_large_transactions_are_converted_both_ways()
    {
        await using var rig = await Rig.CreateAsync(
            "create table \"größe\" (\"schlüssel\" text primary key, n int); insert into \"größe\" values ('ä', 1), ('€', 2)",
            "encoding 'WIN1252'");
        await rig.Db.ExecuteAsync($"alter database {rig.Db.Name} set logical_decoding_work_mem = '64kB'");

        await rig.CaptureAsync(
            "insert into \"größe\" select 'ü' || g, g from generate_series(1, 3000) g",
            "select pg_logical_emit_message(true, 'grüße', 'süß')");
        await rig.BackfillAsync("größe", where: "\"schlüssel\" = '€'");
        await rig.CatchUpAsync();

        Assert.Equal("€", rig.Sink.Changes[^1].Key!.Value.Get<string>("schlüssel"));
        Assert.Single(rig.Sink.Changes, change => change.MessagePrefix == "grüße");
        Assert.Equal(3004, rig.Sink.Count);
    }
}
