using System.Numerics;
using System.Text.Json;

namespace CdcService.Tests;

public sealed class TypedValueTests
{
    [Fact]
    public async Task Values_are_read_by_name_as_dotnet_types()
    {
        var row = await RowOfAsync("""
            7 id, true flag, 9007199254740993 big, 19.90 price, 1e40::numeric huge, 0.1::float4 single,
            '-Infinity'::float8 approx, 'é'::text words, '\x00ff'::bytea bytes, 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'::uuid uid,
            date '2026-01-05' as day, time '09:30:00.5' clock, timestamp '2026-01-05 09:30' moment,
            timestamptz '2026-01-05 09:30:00.000001+02' instant, interval '-3 days +04:05:06.7' span,
            '{"a":[1]}'::jsonb doc, array[1, null] list, array['a,b', null, 'q"'] texts, null::int nothing
            """);

        Assert.Equal(7, row.Get<int>("id"));
        Assert.Equal(7L, row.Get<long?>("id"));
        Assert.True(row.Get<bool>("flag"));
        Assert.Equal(9007199254740993, row.Get<long>("big"));
        Assert.Equal("19.90", $"{row.Get<decimal>("price")}");
        Assert.Equal(BigInteger.Pow(10, 40), row.Get<BigInteger>("huge"));
        Assert.Equal(0.1f, row.Get<float>("single"));
        Assert.Equal(double.NegativeInfinity, row.Get<double>("approx"));
        Assert.Equal("é", row.Get<string>("words"));
        Assert.Equal([0, 255], row.Get<byte[]>("bytes"));
        Assert.Equal(new Guid("a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"), row.Get<Guid>("uid"));
        Assert.Equal(new DateOnly(2026, 1, 5), row.Get<DateOnly>("day"));
        Assert.Equal(new TimeOnly(9, 30, 0, 500), row.Get<TimeOnly>("clock"));
        Assert.Equal("2026-01-05T09:30:00.0000000", $"{row.Get<DateTime>("moment"):O}");
        Assert.Equal("2026-01-05T07:30:00.0000010Z", $"{row.Get<DateTime>("instant"):O}");
        Assert.Equal("2026-01-05T07:30:00.0000010+00:00", $"{row.Get<DateTimeOffset>("instant"):O}");
        Assert.Equal(new TimeSpan(-3, 4, 5, 6, 700), row.Get<TimeSpan>("span"));
        Assert.Equal(1, row.Get<JsonElement>("doc").GetProperty("a")[0].GetInt32());
        Assert.Equal([1, null], row.Get<int?[]>("list"));
        Assert.Equal(new[] { "a,b", null, "q\"" }, row.Get<string?[]>("texts"));
        Assert.Null(row.Get<int?>("nothing"));
        Assert.Null(row.Get<string>("nothing"));
        Assert.Equal(ValueKind.Null, row["nothing"].Kind);
        Assert.Equal(("int8", 20u), (row["big"].Column.DataType.Name, row["big"].Column.TypeOid));
    }

    [Fact]
    public async Task A_type_that_would_round_or_bend_a_value_is_refused()
    {
        var row = await RowOfAsync("""
            1 id, 9007199254740993 big, 1.00000000000000000000000000000001 exact, 1e400 huge, 'NaN'::numeric nan,
            date '0044-03-15 BC' ancient, 'infinity'::timestamp forever, interval '1 mon' as month,
            array[1, null] list, '{{1}}'::int[] grid, null::int nothing
            """);
        Func<object?>[] reads =
        [
            () => row.Get<int>("big"),
            () => row.Get<double>("big"),
            () => row.Get<decimal>("exact"),
            () => row.Get<long>("exact"),
            () => row.Get<double>("huge"),
            () => row.Get<decimal>("nan"),
            () => row.Get<DateOnly>("ancient"),
            () => row.Get<DateTime>("forever"),
            () => row.Get<TimeSpan>("month"),
            () => row.Get<int[]>("list"),
            () => row.Get<int[]>("grid"),
            () => row.Get<int>("nothing"),
            () => row.Get<bool>("id"),
        ];

        Assert.All(reads, read => Assert.DoesNotContain("9007", Assert.Throws<InvalidCastException>(read).ToString()));
        Assert.Contains("It has: id, big", Assert.Throws<KeyNotFoundException>(() => row["ID"]).Message);
        Assert.Throws<NotSupportedException>(() => row.Get<Uri>("id"));
    }

    [Fact]
    public void Ids_sort_as_text_in_the_order_of_their_positions()
    {
        var random = new Random(3);
        var positions = Enumerable.Range(0, 2000)
            .Select(_ => new Position(new Lsn((ulong)Any(63)), Any(33), random.Next(2) * Any(63)))
            .ToList();

        var sortedAsText = positions
            .Select(position => position.ToString())
            .Order(StringComparer.Ordinal)
            .Select(Position.Parse);
        Assert.Equal(positions.Order(), sortedAsText);
        Assert.Equal("00000000016B3748-0000000002", new Position(Lsn.Parse("0/16B3748"), 2).ToString());
        Assert.Throws<FormatException>(() => Position.Parse("0/16B3748"));

        long Any(int bits) => random.NextInt64(1L << random.Next(bits));
    }

    private static async Task<Row> RowOfAsync(string columns)
    {
        await using var rig = await Rig.CreateAsync(
            $"create table items as select {columns} limit 0; alter table items add primary key (id)");
        return Assert.Single(await rig.CaptureAsync($"insert into items select {columns}")).After!.Value;
    }
}
