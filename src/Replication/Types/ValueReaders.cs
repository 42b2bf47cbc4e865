using System.Globalization;
using System.Numerics;
using System.Text;
using System.Text.Json;
using System.Text.RegularExpressions;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Types;

/// <summary>
/// Reads PostgreSQL's text forms as .NET types. A value that the .NET type cannot hold exactly causes a
/// <see cref="FormatException"/>.
/// </summary>
internal static partial class ValueReaders
{
    private const string TimestampFormat = "yyyy-MM-dd HH:mm:ss.FFFFFF";

    private static readonly CultureInfo Invariant = CultureInfo.InvariantCulture;
    private static readonly Dictionary<Type, Delegate> Readers = [];

    static ValueReaders()
    {
        Add<string>((_, text) => String(text));
        Add<byte[]>((_, text) => Bytes(text));
        AddStruct((_, text) => Boolean(text));
        AddStruct((_, text) => short.Parse(text, NumberStyles.Float, Invariant));
        AddStruct((_, text) => int.Parse(text, NumberStyles.Float, Invariant));
        AddStruct((_, text) => uint.Parse(text, NumberStyles.Float, Invariant));
        AddStruct((_, text) => long.Parse(text, NumberStyles.Float, Invariant));
        AddStruct((_, text) => BigInteger.Parse(String(text), NumberStyles.Float, Invariant));
        AddStruct((_, text) => Exact<float>(text));
        AddStruct((_, text) => Exact<double>(text));
        AddStruct((_, text) => Exact<decimal>(text));
        AddStruct((_, text) => Guid.Parse(text));
        AddStruct((_, text) => DateOnly.ParseExact(String(text), "yyyy-MM-dd", Invariant));
        AddStruct((_, text) => TimeOnly.ParseExact(String(text), "HH:mm:ss.FFFFFF", Invariant));
        AddStruct((_, text) => Instant(text));
        AddStruct((_, text) => Timestamp(text));
        AddStruct((_, text) => Interval(String(text)));
        AddStruct(Json);
    }

    private delegate T Reader<out T>(PgType type, ReadOnlySpan<byte> text);

    public static bool CanRead(Type type) => Readers.ContainsKey(type);

    public static T? Read<T>(PgType type, ReadOnlySpan<byte> text, bool isNull)
    {
        if (Readers.GetValueOrDefault(typeof(T)) is not Reader<T> reader)
        {
            throw new NotSupportedException(
                $"A value cannot be read as {typeof(T)}. Read it as a string or a JsonElement, and convert that.");
        }

        if (!isNull)
            return reader(type, text);
        return default(T) is null ? default : throw new FormatException();
    }

    private static void Add<T>(Reader<T> reader)
    {
        Readers[typeof(T)] = reader;
        Readers[typeof(T[])] = new Reader<T?[]>(
            (type, text) => type is ArrayType array ? array.Read<T>(text) : throw new FormatException());
    }

    private static void AddStruct<T>(Reader<T> reader)
        where T : struct
    {
        Add(reader);
        Add<T?>((type, text) => reader(type, text));
    }

    private static string String(ReadOnlySpan<byte> text) => Encoding.UTF8.GetString(text);

    private static byte[] Bytes(ReadOnlySpan<byte> text) =>
        text.StartsWith(@"\x"u8) ? Convert.FromHexString(text[2..]) : throw new FormatException();

    private static bool Boolean(ReadOnlySpan<byte> text) => text switch
    {
        [(byte)'t'] => true,
        [(byte)'f'] => false,
        _ => throw new FormatException(),
    };

    /// <summary>
    /// Parses a number, and refuses one that the type would round. The parsers of these types round silently, so the result
    /// is formatted again and its digits are compared with the original's.
    /// </summary>
    private static T Exact<T>(ReadOnlySpan<byte> text)
        where T : INumberBase<T>
    {
        var original = String(text);
        var value = T.Parse(original, NumberStyles.Float, Invariant);
        var digits = Digits(original);
        if (digits == Digits(value.ToString(null, Invariant)))
            return value;

        // The server and .NET may write the same float with a different number of digits, so the value is also compared
        // at the original's precision.
        var originalPrecision = $"E{Math.Max(digits.Length - 1, 0)}";
        if (digits == Digits(value.ToString(originalPrecision, Invariant)))
            return value;
        throw new FormatException();

        static string Digits(string number)
        {
            var mantissa = number.Split('e', 'E')[0];
            return mantissa.Replace(".", "", StringComparison.Ordinal).Trim('-', '0');
        }
    }

    private static DateTimeOffset Instant(ReadOnlySpan<byte> text) =>
        DateTimeOffset.ParseExact(String(text), TimestampFormat + "zz", Invariant);

    /// <summary>Reads a <c>timestamptz</c> as a time in UTC, and a <c>timestamp</c> or a <c>date</c> as it is written.</summary>
    private static DateTime Timestamp(ReadOnlySpan<byte> text) =>
        text.EndsWith("+00"u8)
            ? Instant(text).UtcDateTime
            : DateTime.ParseExact(String(text), [TimestampFormat, "yyyy-MM-dd"], Invariant);

    /// <summary>A month has no fixed length, so an interval with months or years is refused.</summary>
    private static TimeSpan Interval(string text)
    {
        var match = DaysAndTime().Match(text);
        if (!match.Success || text.Length == 0)
            throw new FormatException();
        var seconds = (Part("hours") * 3600) + (Part("minutes") * 60) + Part("seconds");
        var signedSeconds = match.Groups["minus"].Success ? -seconds : seconds;
        var totalSeconds = (Part("days") * 86400) + signedSeconds;
        return TimeSpan.FromTicks((long)(totalSeconds * TimeSpan.TicksPerSecond));

        decimal Part(string name) => match.Groups[name] is { Success: true } group ? decimal.Parse(group.ValueSpan, Invariant) : 0;
    }

    private static JsonElement Json(PgType type, ReadOnlySpan<byte> text)
    {
        using var bytes = new PooledList<byte>();
        var json = new JsonWriter(bytes, false);
        type.WriteJson(ref json, text);
        json.Flush();
        return JsonElement.Parse(bytes.Span, new JsonDocumentOptions { MaxDepth = int.MaxValue });
    }

    [GeneratedRegex(@"^((?<days>-?\d+) days? ?)?((\+|(?<minus>-))?(?<hours>\d+):(?<minutes>\d\d):(?<seconds>[\d.]+))?$")]
    private static partial Regex DaysAndTime();
}
