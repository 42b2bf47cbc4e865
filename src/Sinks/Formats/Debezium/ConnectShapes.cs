using System.Buffers.Binary;
using System.Globalization;
using System.Text;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The geometric types of PostgreSQL and PostGIS. Most of them are written as well-known binary (WKB).</summary>
internal static class ConnectShapes
{
    private const string Package = "io.debezium.data.geometry.";
    private const int WkbPoint = 1, WkbLine = 2, WkbPolygon = 3;

    private static readonly ConnectSchema Real = new("double");
    private static readonly ConnectSchema Srid = new ConnectSchema("int32").OrNull;
    private static readonly ConnectSchema Wkb = new("bytes");
    private static readonly ConnectSchema Extensions = ConnectSchema.MapTo(DebeziumSchemas.Text).OrNull;

    private static readonly ConnectSchema Point =
        Shape("Point", 1, "Geometry (POINT)", ("x", Real), ("y", Real), ("wkb", Wkb.OrNull), ("srid", Srid));

    private static readonly ConnectSchema Circle =
        Shape("Circle", 1, "Geometry (CIRCLE)", ("center", Point), ("radius", Real)).OrNull;

    private static readonly ConnectSchema Line =
        Shape("Line", 1, "Geometry (LINE)", ("a", Real), ("b", Real), ("c", Real)).OrNull;

    private static readonly ConnectSchema Geometry =
        Shape("Geometry", 2, "Geometry", ("wkb", Wkb), ("srid", Srid), ("extensions", Extensions)).OrNull;

    private static readonly ConnectSchema Geography =
        Shape("Geography", 1, "Geography", ("wkb", Wkb), ("srid", Srid)).OrNull;

    public static ConnectType? Of(string type) => type switch
    {
        "point" => ConnectType.Composite(Point, "(0,0)", (text, json) => WritePoint(NumbersIn(text), json)),
        "circle" => ConnectType.Composite(Circle, "<(0,0),0>", (text, json) => WriteCircle(NumbersIn(text), json)),
        "line" => ConnectType.Composite(Line, "{0,1,0}", (text, json) => WriteLine(NumbersIn(text), json)),
        "box" => Figure(type, "(0,0),(1,1)", WkbPolygon, RingOfBox),
        "polygon" => Figure(type, "((0,0),(1,0),(0,1))", WkbPolygon, RingOfPolygon),
        "lseg" or "path" => Figure(type, "[(0,0),(1,0)]", WkbLine, numbers => numbers),
        "geometry" => PostGis(Geometry, ",\"extensions\":null}"),
        "geography" => PostGis(Geography, "}"),
        _ => null,
    };

    public static double[] NumbersIn(ReadOnlySpan<byte> text)
    {
        var numbers = Encoding.UTF8.GetString(text).Split([.. "()[]{}<>,"], StringSplitOptions.RemoveEmptyEntries);
        return Array.ConvertAll(numbers, number => double.Parse(number, CultureInfo.InvariantCulture));
    }

    private static ConnectSchema Shape(string name, int version, string doc, params (string, ConnectSchema)[] fields) =>
        ConnectSchema.Struct(Package + name, version, fields) with { Doc = doc };

    private static ConnectJson WritePoint(double[] numbers, ConnectJson json) => json
        .Raw("{\"x\":"u8).Real(numbers[0])
        .Raw(",\"y\":"u8).Real(numbers[1])
        .Raw(",\"wkb\":"u8).Bytes(ToWkb([WkbPoint], numbers[..2]))
        .Raw(",\"srid\":null}"u8);

    private static void WriteCircle(double[] numbers, ConnectJson json)
    {
        json.Raw("{\"center\":"u8);
        WritePoint(numbers, json);
        json.Raw(",\"radius\":"u8).Real(numbers[2]);
        json.Raw("}"u8);
    }

    private static void WriteLine(double[] numbers, ConnectJson json) => json
        .Raw("{\"a\":"u8).Real(numbers[0])
        .Raw(",\"b\":"u8).Real(numbers[1])
        .Raw(",\"c\":"u8).Real(numbers[2])
        .Raw("}"u8);

    /// <summary>Turns two opposite corners into all four, and ends with the first again.</summary>
    private static double[] RingOfBox(double[] corners)
    {
        var x1 = corners[0];
        var y1 = corners[1];
        var x2 = corners[2];
        var y2 = corners[3];
        return [x1, y1, x1, y2, x2, y2, x2, y1, x1, y1];
    }

    /// <summary>A ring in WKB must end with its first point.</summary>
    private static double[] RingOfPolygon(double[] numbers)
    {
        var isClosed = numbers.AsSpan(0, 2).SequenceEqual(numbers.AsSpan(^2));
        return isClosed ? numbers : [.. numbers, numbers[0], numbers[1]];
    }

    private static ConnectType Figure(string type, string zero, int kind, Func<double[], double[]> outline) =>
        ConnectType.Composite(Geometry, zero, (text, json) =>
        {
            var numbers = outline(NumbersIn(text));
            var points = numbers.Length / 2;
            int[] head = kind == WkbPolygon ? [kind, 1, points] : [kind, points];
            json.Raw("{\"wkb\":"u8).Bytes(ToWkb(head, numbers));
            json.Raw(",\"srid\":null,\"extensions\":{\"type\":\""u8).Raw(type).Raw("\""u8);
            if (type == "path")
                json.Raw(",\"closed\":"u8).Raw(text[0] == '(' ? "\"true\""u8 : "\"false\""u8);
            json.Raw("}}"u8);
        });

    /// <summary>The text is extended WKB in hex. A flag in its type says that an SRID follows.</summary>
    private static ConnectType PostGis(ConnectSchema schema, string end) =>
        ConnectType.Composite(schema, "010700000000000000", (text, json) =>
        {
            var wkb = Convert.FromHexString(text);
            json.Raw("{\"wkb\":"u8).Bytes(wkb);
            var hasSrid = (WordAt(1) & 0x20000000) != 0;
            json.Raw(",\"srid\":"u8).Number(hasSrid ? WordAt(5) : null);
            json.Raw(end);

            int WordAt(int offset) => wkb[0] == 1
                ? BinaryPrimitives.ReadInt32LittleEndian(wkb.AsSpan(offset))
                : BinaryPrimitives.ReadInt32BigEndian(wkb.AsSpan(offset));
        });

    private static byte[] ToWkb(int[] head, double[] numbers)
    {
        var byteOrder = BitConverter.IsLittleEndian ? (byte)1 : (byte)0;
        return [byteOrder, .. head.SelectMany(BitConverter.GetBytes), .. numbers.SelectMany(BitConverter.GetBytes)];
    }
}
