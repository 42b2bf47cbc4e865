using System.Buffers.Binary;
using System.Globalization;
using System.Text;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The geometric types and PostGIS's, most of them as well-known binary.</summary>
internal static class ConnectShapes
{
    private const string Package = "io.debezium.data.geometry.";
    private const int WkbPoint = 1, WkbLine = 2, WkbPolygon = 3;

    private static readonly ConnectSchema Real = new("double"), Srid = new ConnectSchema("int32").OrNull, Wkb = new("bytes");
    private static readonly ConnectSchema Point = ConnectSchema.Struct(Package + "Point", 1, ("x", Real), ("y", Real), ("wkb", Wkb.OrNull), ("srid", Srid)) with { Doc = "Geometry (POINT)" };
    private static readonly ConnectSchema Geometry =
        ConnectSchema.Struct(Package + "Geometry", 2, ("wkb", Wkb), ("srid", Srid), ("extensions", ConnectSchema.MapTo(DebeziumSchemas.Text).OrNull)).OrNull with { Doc = "Geometry" };

    public static ConnectType? Of(string type) => type switch
    {
        "point" => ConnectType.WithZero(Point, "(0,0)", (text, json) => WritePoint(NumbersIn(text), json)),
        "circle" => ConnectType.WithZero(ConnectSchema.Struct(Package + "Circle", 1, ("center", Point), ("radius", Real)).OrNull with { Doc = "Geometry (CIRCLE)" }, "<(0,0),0>", (text, json) =>
            WritePoint(NumbersIn(text), json.Raw("{\"center\":"u8)).Raw(",\"radius\":"u8).Real(NumbersIn(text)[2]).Raw("}"u8)),
        "line" => ConnectType.WithZero(ConnectSchema.Struct(Package + "Line", 1, ("a", Real), ("b", Real), ("c", Real)).OrNull with { Doc = "Geometry (LINE)" }, "{0,1,0}", (text, json) =>
            json.Raw("{\"a\":"u8).Real(NumbersIn(text)[0]).Raw(",\"b\":"u8).Real(NumbersIn(text)[1]).Raw(",\"c\":"u8).Real(NumbersIn(text)[2]).Raw("}"u8)),
        "box" => Figure(type, "(0,0),(1,1)", WkbPolygon, n => [n[0], n[1], n[0], n[3], n[2], n[3], n[2], n[1], n[0], n[1]]),
        "polygon" => Figure(type, "((0,0),(1,0),(0,1))", WkbPolygon, n => n.AsSpan(0, 2).SequenceEqual(n.AsSpan(^2)) ? n : [.. n, n[0], n[1]]),
        "lseg" or "path" => Figure(type, "[(0,0),(1,0)]", WkbLine, n => n),
        "geometry" => PostGis(Geometry, ",\"extensions\":null}"),
        "geography" => PostGis(ConnectSchema.Struct(Package + "Geography", 1, ("wkb", Wkb), ("srid", Srid)).OrNull with { Doc = "Geography" }, "}"),
        _ => null,
    };

    public static double[] NumbersIn(ReadOnlySpan<byte> text) => Array.ConvertAll(
        Encoding.UTF8.GetString(text).Split([.. "()[]{}<>,"], StringSplitOptions.RemoveEmptyEntries), number => double.Parse(number, CultureInfo.InvariantCulture));

    private static ConnectJson WritePoint(double[] numbers, ConnectJson json) =>
        json.Raw("{\"x\":"u8).Real(numbers[0]).Raw(",\"y\":"u8).Real(numbers[1]).Raw(",\"wkb\":"u8).Bytes(ToWkb([WkbPoint], numbers[..2])).Raw(",\"srid\":null}"u8);

    private static ConnectType Figure(string type, string zero, int kind, Func<double[], double[]> outline) => ConnectType.WithZero(Geometry, zero, (text, json) =>
    {
        var numbers = outline(NumbersIn(text));
        json.Raw("{\"wkb\":"u8).Bytes(ToWkb(kind == WkbPolygon ? [kind, 1, numbers.Length / 2] : [kind, numbers.Length / 2], numbers))
            .Raw($",\"srid\":null,\"extensions\":{{\"type\":\"{type}\"{(type == "path" ? $",\"closed\":\"{(text[0] == '(' ? "true" : "false")}\"" : "")}}}}}");
    });

    /// <summary>The text is extended WKB in hex. A flag in its type says that an SRID follows.</summary>
    private static ConnectType PostGis(ConnectSchema schema, string end) => ConnectType.WithZero(schema, "010700000000000000", (text, json) =>
    {
        var wkb = Convert.FromHexString(text);
        json.Raw("{\"wkb\":"u8).Bytes(wkb).Raw(",\"srid\":"u8).Number((WordAt(1) & 0x20000000) != 0 ? WordAt(5) : null).Raw(end);

        int WordAt(int offset) => wkb[0] == 1 ? BinaryPrimitives.ReadInt32LittleEndian(wkb.AsSpan(offset)) : BinaryPrimitives.ReadInt32BigEndian(wkb.AsSpan(offset));
    });

    private static byte[] ToWkb(int[] head, double[] numbers) => [BitConverter.IsLittleEndian ? (byte)1 : (byte)0, .. head.SelectMany(BitConverter.GetBytes), .. numbers.SelectMany(BitConverter.GetBytes)];
}
