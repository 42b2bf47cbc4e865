using System.Collections.Concurrent;
using System.Net;
using System.Text.Json;
using CdcService.EntityFrameworkCore;
using CdcService.Hosting;
using Microsoft.EntityFrameworkCore;
using Microsoft.Extensions.DependencyInjection;
using NpgsqlTypes;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class EntityHandlerTests
{
    private static readonly string[] Unsent = ["Version", "Notes"];

    public enum Stage
    {
        New,
        InTransit,
    }

    public enum Mood
    {
        Calm,
        VeryAngry,
    }

    [Fact]
    public async Task A_handler_gets_the_entities_that_a_query_gets()
    {
        await using var rig = await CreateAsync();
        var changes = new ConcurrentQueue<RowChange<Order>>();
        await using var worker = await StartAsync(rig, cdc => cdc.OnEntityChange<Shop, Order>(Worker.Into(changes), without: Unsent));
        await worker.StreamingAsync();
        await using var shop = await worker.Services.GetRequiredService<IDbContextFactory<Shop>>().CreateDbContextAsync();
        shop.Add(new Order(new OrderId(1), "ann"));
        shop.Add(new Order(new OrderId(2), "bob")
        {
            Stage = Stage.InTransit,
            Stages = [Stage.InTransit, Stage.New],
            Mood = Mood.VeryAngry,
            Tags = ["a", "b,\"c"],
            PaidAt = new DateTime(2024, 2, 29, 1, 2, 3, DateTimeKind.Utc),
            Total = new Money(19.90m, "EUR"),
            ShipTo = new Address { City = "Köln", Stage = Stage.InTransit },
            Lines = [new Line { Sku = "x", Stage = Stage.InTransit, Size = new Size { Width = 2 } }],
            Extra = new Extra { Words = ["w"], At = new DateOnly(2020, 1, 2) },
            Seats = new NpgsqlRange<int>(1, 5),
            Client = IPAddress.Parse("10.0.0.1"),
            Wait = TimeSpan.FromHours(-30),
            Fee = 1234.5m,
            Code = "ab",
            Small = 200,
            Counts = new() { ["a"] = 1 },
        });
        await shop.SaveChangesAsync();
        var queried = await shop.Set<Order>().AsNoTracking().OrderBy(order => order.Id).ToListAsync();
        await shop.Set<Order>().Where(order => order.Id == new OrderId(2)).ExecuteDeleteAsync();
        await worker.Until(() => changes.Count == 3);

        Assert.Equal(queried.Select(Show), changes.Take(2).Select(change => Show(change.After!)));
        Assert.Equal(("bob", "Köln"), (queried[1].Customer, changes.ElementAt(1).After!.ShipTo!.City));
        Assert.Equal((Operation.Delete, new OrderId(2)), (changes.Last().Operation, changes.Last().Key!.Id));
        Assert.Equal(["Shop Orders"], await rig.Db.ColumnAsync<string>("select tablename::text from pg_publication_tables"));

        await rig.Db.ExecuteAsync("""update sales."Shop Orders" set "Stage" = 'SECRET'""");
        var error = await worker.FailureAsync();
        Assert.Contains("value converter of Stage", error.Message);
        Assert.DoesNotContain("SECRET", error.ToString());

        static string Show(Order order)
        {
            var all = new { order.Id, order.Customer, order.Stage, order.Stages, order.Mood, order.Tags, order.PaidAt, order.Total };
            var rest = new { order.ShipTo, order.Lines, order.Extra, order.Wait, order.Fee, order.Code, order.Small, order.Counts };
            return $"{JsonSerializer.Serialize(all)} {JsonSerializer.Serialize(rest)} {order.Seats} {order.Client}";
        }
    }

    [Fact]
    public async Task The_discriminator_chooses_the_class_and_the_handler()
    {
        await using var rig = await CreateAsync();
        var pets = new ConcurrentQueue<RowChange<Pet>>();
        var dogs = new ConcurrentQueue<RowChange<Dog>>();
        await using var worker = await StartAsync(
            rig, cdc => cdc.OnEntityChange<Shop, Pet>(Worker.Into(pets)).OnEntityChange<Shop, Dog>(Worker.Into(dogs)));
        await worker.StreamingAsync();

        await rig.Db.ExecuteAsync(
            """insert into "Pet" ("Id", "Discriminator", "Lives", "Bark") values (1, 'Cat', 9, null), (2, 'Dog', null, 'wow')""",
            """delete from "Pet" where "Id" = 1""");
        await worker.Until(() => pets.Count == 3 && dogs.Count == 2);

        Assert.Equal([new Cat(1, 9), new Dog(2, "wow"), null], pets.Select(change => change.After));
        Assert.Equal([new Dog(2, "wow"), null], dogs.Select(change => change.After));
        Assert.Equal((typeof(Dog), 1), (pets.ElementAt(1).Key!.GetType(), pets.Last().Key!.Id));
    }

    [Fact]
    public async Task What_the_changes_cannot_give_is_an_error_at_the_start()
    {
        await using var rig = await CreateAsync();
        (Action<CdcBuilder> Add, string Message)[] cases =
        [
            (cdc => cdc.OnEntityChange<Shop, Order>(Worker.Into<Order>()), "Order.Notes is not stored in the table"),
            (cdc => cdc.OnEntityChange<Shop, Order>(Worker.Into<Order>(), without: [.. Unsent, "Stag"]), "no mapped member \"Stag\""),
            (cdc => cdc.OnEntityChange<Shop, Uri>(Worker.Into<Uri>()), "Uri is not an entity of Shop"),
            (cdc => cdc.OnEntityChange<DbContext, Pet>(Worker.Into<Pet>()), "Add it with AddDbContext"),
        ];
        foreach (var (add, message) in cases)
            Assert.Contains(message, (await Assert.ThrowsAsync<CdcException>(() => StartAsync(rig, add))).Message);

        await using var worker = await StartAsync(rig, cdc => cdc.OnEntityChange<Shop, Order>(Worker.Into<Order>(), without: ["Notes"]));
        Assert.Contains("\"xmin\", for Version", (await worker.FailureAsync()).Message);
    }

    private static async Task<Rig> CreateAsync()
    {
        var rig = await Rig.CreateAsync("");
        var options = new DbContextOptionsBuilder<Shop>();
        Configure(options, rig);
        await using var shop = new Shop(options.Options);
        await rig.Db.ExecuteAsync(shop.Database.GenerateCreateScript());
        return rig;
    }

    private static void Configure(DbContextOptionsBuilder options, Rig rig) =>
        options.UseNpgsql(AuditedItems.ConnectionOf(rig.Db), npgsql => npgsql
            .MapEnum<Mood>("mood")
            .ConfigureDataSource(source => source.EnableDynamicJson()));

    private static Task<Worker> StartAsync(Rig rig, Action<CdcBuilder> configure) =>
        Worker.StartAsync(rig, configure, services => services.AddDbContextFactory<Shop>(options => Configure(options, rig)));

    public sealed class Shop(DbContextOptions<Shop> options) : DbContext(options)
    {
        protected override void OnModelCreating(ModelBuilder modelBuilder)
        {
            var order = modelBuilder.Entity<Order>().ToTable("Shop Orders", "sales");
            order.Property(o => o.Id).HasConversion(id => $"o-{id.Number}", text => new OrderId(int.Parse(text.Substring(2))));
            order.Property(o => o.Customer).HasColumnName("who");
            order.Property(o => o.Stage).HasConversion<string>();
            order.PrimitiveCollection(o => o.Stages).ElementType().HasConversion<string>();
            order.Property(o => o.Fee).HasColumnType("money");
            order.Property(o => o.Code).HasColumnType("char(4)");
            order.Property(o => o.Counts).HasColumnType("jsonb");
            order.Property(o => o.Version).IsRowVersion();
            order.Property<int>("Shadow");
            order.ComplexProperty(o => o.Total);
            order.ComplexProperty(o => o.Extra, extra => extra.ToJson());
            order.OwnsOne(o => o.ShipTo);
            order.OwnsMany(o => o.Notes);
            order.OwnsMany(o => o.Lines, line =>
            {
                line.ToJson("lines");
                line.Property(l => l.Sku).HasJsonPropertyName("article_no");
                line.Property(l => l.Stage).HasConversion<string>();
                line.OwnsOne(l => l.Size);
            });
            modelBuilder.Entity<Pet>();
            modelBuilder.Entity<Cat>();
            modelBuilder.Entity<Dog>();
        }
    }

    public sealed class Order(OrderId id, string customer)
    {
        public OrderId Id { get; } = id;

        public string Customer { get; private set; } = customer;

        public Stage Stage { get; init; }

        public List<Stage> Stages { get; init; } = [];

        public Mood Mood { get; init; }

        public List<string> Tags { get; init; } = [];

        public DateTime PaidAt { get; init; }

        public Money Total { get; init; } = new(0, "USD");

        public Address? ShipTo { get; init; }

        public List<Line> Lines { get; init; } = [];

        public List<Note> Notes { get; init; } = [];

        public Extra? Extra { get; init; }

        public NpgsqlRange<int>? Seats { get; init; }

        public IPAddress? Client { get; init; }

        public TimeSpan Wait { get; init; }

        public decimal? Fee { get; init; }

        public string? Code { get; init; }

        public byte Small { get; init; }

        public Dictionary<string, int>? Counts { get; init; }

        public uint Version { get; init; }
    }

    public sealed class Address
    {
        public required string City { get; init; }

        public Stage Stage { get; init; }
    }

    public sealed class Line
    {
        public required string Sku { get; init; }

        public Stage Stage { get; init; }

        public Size? Size { get; init; }
    }

    public sealed class Size
    {
        public int Width { get; init; }
    }

    public sealed class Extra
    {
        public List<string> Words { get; init; } = [];

        public DateOnly At { get; init; }
    }

    public sealed record Note(string Text);

    public readonly record struct OrderId(int Number);

    public sealed record Money(decimal Amount, string Currency);

    public abstract record Pet(int Id);

    public sealed record Cat(int Id, int Lives) : Pet(Id);

    public sealed record Dog(int Id, string Bark) : Pet(Id);
}
