using System.Collections.Concurrent;
using System.ComponentModel.DataAnnotations.Schema;
using System.Diagnostics.CodeAnalysis;
using System.Text.Json;
using System.Text.Json.Serialization;
using CdcService.Hosting;
using CdcService.Hosting.Mapping;
using NpgsqlTypes;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
[SuppressMessage("Design", "CA1051", Justification = "Public fields are among the members to map.")]
public sealed class MappingTests
{
    public enum Blood
    {
        [PgName("A+")]
        Positive,
        [PgName("A-")]
        Negative,
    }

    public enum Letter
    {
        A,
    }

    [Fact]
    public async Task Every_kind_of_member_gets_its_value()
    {
        await using var rig = await Rig.CreateAsync("""
            create type blood as enum ('A+', 'A-'); create type place as (postcode text, "HouseNumber" int);
            create table people (id int primary key, full_name text, nick text, age int, born date, tags text[], level int,
                                 cache text, blood blood, home place, lines jsonb, shapes json, "Code" text, code text);
            insert into people values (7, 'Ann Lee', 'al', 30, '2000-01-02', '{a}', 3, 'no', 'A-', row('N1', 4),
                '{"first_line": [{"unit_price": 19.90, "SKU": "x", "in-stock": true, "colour": "red"}]}',
                '[{"$type": "circle", "outer_radius": 2}]', 'upper', 'lower')
            """);
        var changes = new ConcurrentQueue<RowChange<Person>>();
        await using var worker = await Worker.StartAsync(rig, cdc => cdc.OnChange("people", Worker.Into(changes)));
        await worker.Until(() => !changes.IsEmpty);

        var person = changes.Single().After!;
        var line = person.Lines["first_line"].Single();
        Assert.Equal(
            (7, "Ann Lee", "al", 30, new DateOnly(2000, 1, 2), "a", 3, "own", "upper"),
            (person.Id, person.Name, person.Alias, person.Age, person.Born, person.Tags.Single(), person.Level, person.Cache, person.Code));
        Assert.Equal((Blood.Negative, new Place("N1", 4), "#al"), (person.Blood, person.Home, person.Handle));
        Assert.Equal((19.90m, "x", true, 1, null), (line.UnitPrice, line.Sku, line.InStock, line.Count, line.Discount));
        Assert.Equal(new Circle(2), person.Shapes.Single());
        Assert.Empty(changes.Single().Absent);
    }

    [Fact]
    public async Task A_member_without_a_column_is_an_error_at_the_start_which_leaves_nothing_behind()
    {
        await using var rig = await Rig.CreateAsync("create table items (id int primary key, name text, user_id int, \"user id\" int)");
        await using var worker = await Worker.StartAsync(rig, cdc => cdc.OnChange("items", Worker.Into<Misspelt>()));

        var error = await worker.FailureAsync();

        Assert.Equal(CdcErrorKind.Configuration, error.Kind);
        string[] problems = ["like Nmae;", "like Hidden;", "like Fixed;", "like Field;", "\"full_name\", for Name", "like UserId. Choose"];
        Assert.All(problems, problem => Assert.Contains(problem, error.Message));
        Assert.Equal(problems.Length, error.Message.Split('\n').Length);
        Assert.Equal(0, await rig.Db.ScalarAsync<long>("select count(*) from pg_publication"));
    }

    [Fact]
    public async Task A_value_that_would_leave_a_member_at_its_default_is_refused_by_name()
    {
        await using var rig = await Rig.CreateAsync("""
            create type blood as enum ('A+', 'A-'); create type place as (postcode text);
            create table items (id int primary key, misspelt jsonb, short jsonb, old jsonb, nothing jsonb, blood blood, home place)
            """);
        var changes = await rig.CaptureAsync("""
            insert into items values (1, '{"sku": "SECRET", "unit_prize": 1, "in_stock": true}', '{"unit_price": 1}', '{"sku": "x"}',
                                      'null', 'A-', row('SECRET'))
            """);
        var row = changes.Single().After!.Value;
        var mapper = new ValueMapper(new(JsonSerializerDefaults.Web));
        (string Column, Type Type, string Message)[] cases =
        [
            ("misspelt", typeof(Line), "Line.UnitPrice"),
            ("short", typeof(Line), "Line.Sku"),
            ("nothing", typeof(Line), "nullable: Member"),
            ("blood", typeof(Letter), "Letter.A"),
            ("home", typeof(Place), "Place.HouseNumber"),
            ("home", typeof(Postal), "Postal.PostKode"),
        ];

        foreach (var (column, type, message) in cases)
        {
            var error = Assert.Throws<InvalidCastException>(() => mapper.For("Member", type, takesNull: false)(row[column]));
            Assert.Contains(message, error.Message);
            Assert.DoesNotContain("SECRET", error.ToString());
        }

        // A writer may leave zeros out.
        Assert.Equal(0, ((Line)mapper.For("Member", typeof(Line), takesNull: false)(row["old"])!).UnitPrice);
    }

    [Fact]
    public async Task A_backlog_from_before_a_migration_reaches_the_program_that_expects_the_migration()
    {
        await using var rig = await Rig.CreateAsync();
        await using (var old = await Worker.StartAsync(rig, cdc => cdc.OnChange("items", Worker.Into<Key>(), name: "items")))
            await old.StreamingAsync();
        await rig.Db.ExecuteAsync(
            "insert into items values (1, 'a')",
            "alter table items rename note to title",
            "alter table items add colour text, add stock int not null default 0, add rank int not null default 5");
        await using (var strict = await Worker.StartAsync(rig, cdc => cdc.OnChange("items", Worker.Into<Ranked>(), name: "items")))
            Assert.Contains("before the column \"rank\" was added", (await strict.FailureAsync()).Message);

        var changes = new ConcurrentQueue<RowChange<Migrated>>();
        await using var worker = await Worker.StartAsync(rig, cdc => cdc.OnChange("items", Worker.Into(changes), name: "items"));
        await worker.Until(() => changes.Any(change => change.Operation == Operation.Insert));

        var insert = changes.First(change => change.Operation == Operation.Insert);
        Assert.Equal(new Migrated(1, "a", null, 0, "none"), insert.After);
        Assert.Equal(["Colour", "Stock", "Remark"], insert.Absent);
    }

    [Fact]
    public async Task A_handler_of_a_pattern_may_have_nullable_members_for_some_of_its_tables()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; create table tags (id int primary key); insert into items values (1, 'a'); insert into tags values (2)");
        var changes = new ConcurrentQueue<RowChange<Either>>();
        await using var worker = await Worker.StartAsync(rig, cdc => cdc.OnChange("*", Worker.Into(changes)));
        await worker.Until(() => changes.Count == 2);

        Assert.Equal(["1 a ", "2  Note"], changes.Select(c => $"{c.After!.Id} {c.After.Note} {string.Concat(c.Absent)}").Order());
    }

    public abstract class Entity
    {
        public int Id { get; private set; }
    }

    public sealed class Person(string alias) : Entity
    {
        public int Age;

        private readonly List<string> _tags = [];

        [Column("full_name")]
        public string Name { get; private set; } = "";

        [Column("nick")]
        public string Alias { get; } = alias;

        public string Handle { get; } = $"#{alias}";

        public DateOnly Born { get; }

        public IReadOnlyList<string> Tags => _tags;

        [NotMapped]
        public string Cache { get; set; } = "own";

        public Blood Blood { get; init; }

        public Place? Home { get; set; }

        public required Dictionary<string, Line[]> Lines { get; set; }

        public required List<Shape> Shapes { get; set; }

        public string? Code { get; set; }

        internal int Level { get; set; }

        public int this[int index]
        {
            get => Age;
            set => Age = value;
        }
    }

    public sealed class Line
    {
        public bool InStock;

        public decimal UnitPrice { get; private set; }

        public string Sku { get; set; } = null!;

        public int Count { get; set; } = 1;

        public decimal? Discount { get; set; }
    }

    public sealed class Misspelt
    {
        public int Field;

        public string? Nmae { get; set; }

        public int Hidden { get; private set; }

        public int Fixed { get; }

        [Column("full_name")]
        public string? Name { get; set; }

        public int? UserId { get; set; }

        public Guid Instance { get; } = Guid.NewGuid();

        public string Computed => $"{Name}!";
    }

    public sealed class Either
    {
        public int Id { get; set; }

        public string? Note { get; set; }
    }

    public sealed record Place(string PostCode, int HouseNumber);

    public sealed record Postal(string? PostKode);

    [JsonDerivedType(typeof(Circle), "circle")]
    public abstract record Shape;

    public sealed record Circle(int OuterRadius) : Shape;

    public sealed record Key(int Id);

    public sealed record Ranked(int Id, int Rank);

    public sealed record Migrated(int Id, string Title, string? Colour, int Stock, string Remark = "none");
}
