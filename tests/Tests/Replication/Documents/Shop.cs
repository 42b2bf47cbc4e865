using System.Text.Json.Nodes;
using CdcService.Configuration;

namespace CdcService.Tests;

/// <summary>A small catalog of products, and ways to define and read its documents.</summary>
internal static class Shop
{
    public const string Schema = """
        create table countries (code text primary key, name text);
        create table brands (id int primary key, country_code text references countries, name text, secret text);
        create table products (id int primary key, brand_id int references brands, name text, published bool default true);
        create table variants (id int primary key, product_id int not null references products on delete cascade, price numeric);
        create table tags (id int primary key, name text);
        create table product_tags (
            product_id int references products on delete cascade, tag_id int references tags, primary key (product_id, tag_id));
        create index on brands (country_code);
        create index on products (brand_id);
        create index on variants (product_id);
        create index on product_tags (tag_id);
        alter table variants replica identity full;
        insert into countries values ('se', 'Sweden');
        insert into brands values (1, 'se', 'Acme', 'hush'), (2, null, 'Bolt', 'hush');
        insert into products values (1, 1, 'anvil'), (2, null, 'rope');
        insert into variants values (11, 1, 1.50), (10, 1, 2);
        insert into tags values (1, 'heavy'), (2, 'long');
        insert into product_tags values (1, 1);
        """;

    public const string Catalog = """
        { 'name': 'catalog', 'table': 'products', 'where': 'published', 'columns': ['name'], 'include': [
          { 'name': 'brand', 'table': 'brands', 'columns': ['name'], 'include': [{ 'name': 'country', 'table': 'countries' }] },
          { 'name': 'variants', 'table': 'variants', 'columns': ['price'], 'orderBy': 'id' },
          { 'name': 'tags', 'table': 'tags', 'columns': ['name'], 'through': 'product_tags', 'orderBy': 'id' } ] }
        """;

    /// <summary>A rig whose sink takes only the document.</summary>
    public static async Task<Rig> CreateAsync(string document = Catalog, string schema = Schema)
    {
        var rig = await Rig.CreateAsync(schema);
        rig.Define(document);
        rig.Options.Sinks[0].Tables = ["documents.*"];
        return rig;
    }

    /// <summary>Sets the pipeline's one document, from an entry of cdc.json in single quotes.</summary>
    public static void Define(this Rig rig, string json)
    {
        var reading = new Reading(rig.Cdc.Directory.Root);
        var section = new ConfigSection(Node.Parse(json.Replace('\'', '"'), "documents"), "", "documents", reading);
        rig.Options.Documents.Clear();
        rig.Options.Documents.Add(DocumentConfig.Read(section));
        Assert.Empty(reading.Problems);
    }

    /// <summary>Has the program send a document to search.db.</summary>
    public static void ConfigureDocuments(this Rig rig, string json) => rig.Cdc.Configure(new
    {
        http = new { listen = (string?)null },
        source = new { connection = rig.Db.Url, slot = rig.Slot, pollInterval = "200ms" },
        documents = new[] { JsonNode.Parse(json.Replace('\'', '"')) },
        sinks = new[] { new { name = "index", type = "sqlite", path = "search.db", tables = (string[])["documents.*"] } },
    });

    /// <summary>What a consumer of the sink has, in single quotes and with sorted members.</summary>
    public static List<string> Documents(this RecordingSink sink, string name = "catalog") =>
        Fold.Of(sink.Lines).Rows(name).ConvertAll(row => row.Replace('"', '\''));

    public static string Sorted(string json) => Fold.Canonical(JsonNode.Parse(json.Replace('\'', '"'))).Replace('"', '\'');

    public static async Task<string?> ShowAsync(this Rig rig, params string[] key) =>
        await rig.Admin.RenderDocumentAsync(rig.Options.Documents[0].Name, key) is { } json ? Sorted(json) : null;

    public static string ManyProducts(int count) =>
        $"insert into products select g, 2, 'p' || g from generate_series(100, {99 + count}) g; analyze";
}
