using System.Text.Json.Nodes;

namespace CdcService.Tests;

/// <summary>
/// A seeded random document over a fixed set of tables. It is also the oracle: it joins the tables' plain rows in memory, and shares
/// nothing with the SQL that cdc writes.
/// </summary>
internal sealed class RandomTree
{
    public const string Schema = """
        create table a (id int primary key, a_id int, b_x int, b_y int, rank int, note text);
        create table b (x int, y int, a_id int, rank int, note text, primary key (x, y)) partition by hash (x);
        create table b0 partition of b for values with (modulus 2, remainder 0);
        create table b1 partition of b for values with (modulus 2, remainder 1);
        create table c (id int primary key, rank int, note text);
        create table ac (a_id int, c_id int, primary key (a_id, c_id));
        alter table a replica identity full;
        alter table b replica identity full;
        alter table b0 replica identity full;
        alter table b1 replica identity full;
        """;

    private static readonly Dictionary<string, string[]> Keys = new() { ["a"] = ["id"], ["b"] = ["x", "y"], ["c"] = ["id"] };

    private static readonly Edge[] Edges =
    [
        new("a", "a", IsMany: false, [("id", "a_id")]),
        new("a", "a", IsMany: true, [("a_id", "id")]),
        new("a", "b", IsMany: false, [("x", "b_x"), ("y", "b_y")]),
        new("a", "b", IsMany: true, [("a_id", "id")]),
        new("a", "c", IsMany: true, [("id", "c_id")], ThroughOn: [("a_id", "id")]),
        new("b", "a", IsMany: false, [("id", "a_id")]),
        new("b", "a", IsMany: true, [("b_x", "x"), ("b_y", "y")]),
        new("c", "a", IsMany: true, [("id", "a_id")], ThroughOn: [("c_id", "id")]),
    ];

    private readonly Edge? _edge;
    private readonly string _table;
    private readonly string[] _columns;
    private readonly int? _leastRank, _limit;
    private readonly bool _isByRank;
    private readonly RandomTree[] _members;

    public RandomTree(Random random)
        : this(random, edge: null, depth: 3)
    {
    }

    private RandomTree(Random random, Edge? edge, int depth)
    {
        _edge = edge;
        _table = edge?.To ?? random.GetItems([.. Keys.Keys], 1)[0];
        _columns = [.. Keys[_table].Where(_ => edge is null || random.Next(2) == 0), random.Next(2) == 0 ? "rank" : "note"];
        _leastRank = random.Next(3) == 0 ? random.Next(1, 3) : null;
        _isByRank = edge is { IsMany: true } && random.Next(2) == 0;
        _limit = edge is { IsMany: true } && random.Next(3) == 0 ? random.Next(1, 3) : null;
        var edges = random.GetItems(Array.FindAll(Edges, next => next.From == _table), depth == 0 ? 0 : random.Next(depth - 1, 3));
        _members = Array.ConvertAll(edges, next => new RandomTree(random, next, depth - 1));
    }

    /// <summary>One random statement. It may break a key's uniqueness, and then does nothing.</summary>
    public static string Write(Random random)
    {
        var a = $"id = {Id()}";
        var b = $"x = {Part()} and y = {Part()}";
        var c = $"id = {Id()}";
        string[] statements =
        [
            $"insert into a values ({Id()}, {Link()}, {Part()}, {Part()}, {Rank()}, {Note()})",
            $"insert into b values ({Part()}, {Part()}, {Link()}, {Rank()}, {Note()})",
            $"insert into c values ({Id()}, {Rank()}, {Note()})",
            $"insert into ac values ({Id()}, {Id()})",
            $"update a set a_id = {Link()}, b_x = {Part()} where {a}",
            $"update a set id = {Id()} where {a}",
            $"update a set rank = {Rank()} where {a}",
            $"update a set note = {Note()} where {a}",
            $"update b set x = {Part()}, note = {Note()} where {b}",
            $"update b set a_id = {Link()} where {b}",
            $"update b set rank = {Rank()} where {b}",
            $"update c set id = {Id()}, rank = {Rank()}, note = {Note()} where {c}",
            $"update ac set c_id = {Id()} where a_id = {Id()}",
            random.GetItems([$"delete from a where {a}", $"delete from b where {b}", $"delete from c where {c}"], 1)[0],
            random.Next(30) == 0 ? $"truncate {random.GetItems(["a", "b", "c", "ac"], 1)[0]}" : $"delete from ac where a_id = {Id()}",
        ];
        var statement = statements[random.Next(2) == 0 ? random.Next(4) : random.Next(statements.Length)];
        return $"do $$ begin {statement}; exception when unique_violation then end $$";

        int Id() => random.Next(12);

        int Part() => random.Next(4);

        int Rank() => random.Next(5);

        string Link() => random.Next(6) == 0 ? "null" : $"{Id()}";

        string Note() => $"'n{random.Next(1000)}'";
    }

    public JsonObject Definition(string name = "tree")
    {
        var definition = new JsonObject
        {
            ["name"] = name,
            ["table"] = _table,
            ["columns"] = new JsonArray([.. _columns.Select(column => JsonValue.Create(column))]),
            ["where"] = _leastRank is null ? null : $"rank >= {_leastRank}",
            ["orderBy"] = _isByRank ? "rank desc" : null,
            ["limit"] = _limit,
            ["on"] = MapOf(_edge?.On),
            ["through"] = _edge?.ThroughOn is null ? null : "ac",
            ["throughOn"] = MapOf(_edge?.ThroughOn),
            ["include"] = new JsonArray([.. _members.Select((member, index) => member.Definition($"m{index}"))]),
        };
        foreach (var (key, _) in definition.Where(setting => setting.Value is null).ToList())
            definition.Remove(key);
        return definition;

        static JsonObject? MapOf((string Own, string Parents)[]? pairs) =>
            pairs is null ? null : new(pairs.Select(pair => KeyValuePair.Create(pair.Own, (JsonNode?)pair.Parents)));
    }

    public async Task<List<string>> ExpectedAsync(TestDatabase database)
    {
        var tables = new Dictionary<string, List<JsonNode>>();
        foreach (var table in Keys.Keys.Append("ac"))
            tables[table] = (await database.ColumnAsync<string>($"select to_json(t)::text from {table} t")).ConvertAll(Parse);
        return [.. Render(tables[_table], tables).Select(Fold.Canonical).Order(StringComparer.Ordinal)];

        static JsonNode Parse(string row) => JsonNode.Parse(row)!;
    }

    private static bool Joins((string Own, string Parents)[] on, JsonNode row, JsonNode parent) =>
        on.All(pair => row[pair.Own] is { } value && (int)value == (int?)parent[pair.Parents]);

    private IEnumerable<JsonObject> Render(IEnumerable<JsonNode> rows, Dictionary<string, List<JsonNode>> tables)
    {
        var ordered = rows
            .Where(row => _leastRank is null || (int)row["rank"]! >= _leastRank)
            .OrderByDescending(row => _isByRank ? (int)row["rank"]! : 0)
            .ThenBy(row => (int)row[Keys[_table][0]]!)
            .ThenBy(row => (int)row[Keys[_table][^1]]!);
        foreach (var row in ordered.Take(_limit ?? int.MaxValue))
        {
            var document = new JsonObject(_columns.Select(column => KeyValuePair.Create(column, row[column]?.DeepClone())));
            foreach (var (index, member) in _members.Index())
                document[$"m{index}"] = member.RenderUnder(row, tables);
            yield return document;
        }
    }

    private JsonNode? RenderUnder(JsonNode parent, Dictionary<string, List<JsonNode>> tables)
    {
        var parents = _edge!.ThroughOn is { } through ? tables["ac"].FindAll(link => Joins(through, link, parent)) : [parent];
        var documents = Render(tables[_table].Where(row => parents.Exists(each => Joins(_edge.On, row, each))), tables);
        return _edge.IsMany ? new JsonArray([.. documents]) : documents.SingleOrDefault();
    }

    private sealed record Edge(
        string From, string To, bool IsMany, (string Own, string Parents)[] On, (string Own, string Parents)[]? ThroughOn = null);
}
