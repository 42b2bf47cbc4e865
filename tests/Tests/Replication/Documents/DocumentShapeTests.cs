namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class DocumentShapeTests
{
    [Fact]
    public async Task Foreign_keys_give_objects_and_arrays_and_a_row_outside_the_condition_has_no_document()
    {
        await using var rig = await Shop.CreateAsync();
        await rig.Db.ExecuteAsync("insert into products values (3, 1, 'draft', false)");

        Assert.Equal(
            Shop.Sorted("""
                { 'id': 1, 'name': 'anvil', 'brand': { 'name': 'Acme', 'country': { 'code': 'se', 'name': 'Sweden' } },
                  'variants': [{ 'price': 2 }, { 'price': 1.50 }], 'tags': [{ 'name': 'heavy' }] }
                """),
            await rig.ShowAsync("1"));
        Assert.Equal("{'brand':null,'id':2,'name':'rope','tags':[],'variants':[]}", await rig.ShowAsync("2"));
        Assert.Null(await rig.ShowAsync("3"));
    }

    [Fact]
    public async Task Composite_keys_partitions_self_references_and_a_table_used_twice_are_rendered_and_followed()
    {
        const string Schema = """
            create table people (id int primary key, boss int references people, name text);
            create table orders (region text, no int, buyer int references people, seller int references people, primary key (region, no))
                partition by list (region);
            create table orders_eu partition of orders for values in ('e''u');
            create table "Order Lines" (
                region text, no int, line int, "Qty" int, primary key (region, no, line), foreign key (region, no) references orders)
                partition by hash (no);
            create table lines_0 partition of "Order Lines" for values with (modulus 2, remainder 0);
            create table lines_1 partition of "Order Lines" for values with (modulus 2, remainder 1);
            insert into people values (1, null, 'ann'), (2, 1, 'bob');
            insert into orders values ('e''u', 1, 2, 1), ('e''u', 2, null, null);
            insert into "Order Lines" values ('e''u', 1, 1, 5), ('e''u', 1, 2, 7), ('e''u', 1, 3, 6), ('e''u', 1, 4, 99);
            """;
        const string Document = """
            { 'name': 'o', 'table': 'orders', 'columns': [], 'include': [
              { 'name': 'buyer', 'table': 'people', 'on': { 'id': 'buyer' }, 'columns': ['name'],
                'include': [{ 'name': 'boss', 'table': 'people', 'on': { 'id': 'boss' }, 'columns': ['name'] }] },
              { 'name': 'seller', 'table': 'people', 'on': { 'id': 'seller' }, 'columns': ['name'] },
              { 'name': 'lines', 'table': 'Order Lines', 'columns': ['line'], 'where': 'line < 4 -- note',
                'orderBy': '\u0022Qty\u0022 desc', 'limit': 2 } ] }
            """;
        await using var rig = await Shop.CreateAsync(Document, Schema);
        await rig.CaptureAsync("update people set name = 'Ann' where id = 1", """update "Order Lines" set no = 2 where line = 2""");

        Assert.Equal(
            [
                "{'buyer':null,'lines':[{'line':2}],'no':2,'region':'e\\u0027u','seller':null}",
                "{'buyer':{'boss':{'name':'Ann'},'name':'bob'},'lines':[{'line':3},{'line':1}],'no':1,'region':'e\\u0027u',"
                    + "'seller':{'name':'Ann'}}",
            ],
            rig.Sink.Documents("o"));
    }

    [Fact]
    public async Task Values_are_the_servers_json_at_every_level()
    {
        const string Schema = """
            create table things (id uuid primary key, at timestamptz, n numeric, f float8, b bytea, j jsonb, a int[], i interval, t text);
            insert into things values (
                gen_random_uuid(), '2020-01-02 03:04:05.6+02', 1e30, 'NaN', '\x00ff',
                '{"a": [1, "\n"]}', '{{1},{NULL}}', '1 day', E'"\\\t');
            """;
        const string Document =
            "{ 'name': 'd', 'table': 'things', 'include': [{ 'name': 'me', 'table': 'things', 'on': { 'id': 'id' } }] }";
        await using var rig = await Shop.CreateAsync(Document, Schema);
        await rig.CatchUpAsync();

        Assert.Null(await Fold.DifferenceAsync(rig.Db, "select *, to_json(things) me from things", Fold.Of(rig.Sink.Lines).Rows("d")));
    }

    [Fact]
    public async Task A_definition_that_does_not_fit_is_refused_with_its_fix()
    {
        await using var rig = await Shop.CreateAsync(schema: $"""
            {Shop.Schema}
            create table reviews (id int primary key, product_id int not null references products);
            create table pairs (id int primary key, a int references products, b int references products);
            create table notes (body text);
            alter table notes replica identity full;
            """);
        (string Member, string Text)[] cases =
        [
            ("'table': 'nowhere'", "which is not captured"),
            ("'table': 'tags'", "no foreign key"),
            ("'table': 'pairs'", "Set \"on\" to { \"a\": \"id\" } or { \"b\": \"id\" }"),
            ("'table': 'brands', 'columns': ['nmae']", "the column \"nmae\""),
            ("'table': 'brands', 'where': 'nmae = 1'", "column \"nmae\" does not exist"),
            ("'table': 'brands', 'on': { 'name': 'id' }", "REPLICA IDENTITY FULL"),
            ("'table': 'countries', 'on': { 'code': 'id' }", "operator does not exist"),
            ("'table': 'reviews'", "ALTER TABLE \"public\".\"reviews\" REPLICA IDENTITY USING INDEX"),
        ];
        foreach (var (member, text) in cases)
            await RefusedAsync($"{{ 'name': 'd', 'table': 'products', 'include': [{{ 'name': 'm', {member} }}] }}", text);
        await RefusedAsync("{ 'name': 'd', 'table': 'notes' }", "Add a primary key");
        await RefusedAsync("{ 'name': 'd', 'table': 'products', 'include': [{ 'name': 'name', 'table': 'brands' }] }", "\"name\" twice");

        async Task RefusedAsync(string document, string text)
        {
            rig.Define(document);
            var error = await Assert.ThrowsAsync<CdcException>(() => rig.ShowAsync("1"));
            Assert.Contains(text, error.Message);
            Assert.Equal(CdcErrorKind.Configuration, error.Kind);
        }
    }

    [Fact]
    public async Task The_start_and_the_doctor_print_the_identity_and_the_index_that_are_missing()
    {
        await using var rig = await Shop.CreateAsync();
        await rig.Db.ExecuteAsync("alter table variants replica identity default; drop index products_brand_id_idx");
        const string Fix = "ALTER TABLE \"public\".\"variants\" REPLICA IDENTITY FULL;";
        const string Index = "CREATE INDEX ON \"public\".\"products\" (\"brand_id\");";

        await rig.FailsAsync(CdcErrorKind.Configuration, Fix);
        rig.ConfigureDocuments(Shop.Catalog);
        Assert.Contains(Fix, (await rig.Cdc.RunAsync("doctor")).Output);
        await rig.Db.ExecuteAsync(Fix);
        Assert.Contains(Index, (await rig.Cdc.RunAsync("doctor")).Output);
        await rig.CatchUpAsync();
        Assert.Equal(1, rig.Log.Count(Index));
    }

    [Fact]
    public async Task The_command_prints_one_document_and_takes_a_key_only_as_a_value()
    {
        await using var rig = await Shop.CreateAsync();
        rig.ConfigureDocuments(Shop.Catalog);

        var shown = await rig.Cdc.RunAsync("documents", "show", "catalog", "2");
        var missing = await rig.Cdc.RunAsync("documents", "show", "catalog", "9");
        var sql = await rig.Cdc.RunAsync("documents", "show", "catalog", "1' or true --");

        Assert.Equal("""{"id":2,"name":"rope","brand":null,"variants":[],"tags":[]}""", shown.Output.Trim());
        Assert.Equal((0, 1, 2), (shown.Code, missing.Code, sql.Code));
        Assert.Contains("That is no key of documents.catalog", sql.Errors);
    }
}
