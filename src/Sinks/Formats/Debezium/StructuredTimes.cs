using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Dates, times and intervals as structs of their parts, for <c>time.precision.mode=structured</c>.</summary>
internal static class StructuredTimes
{
    private const string DateFields = "year month day ", TimeFields = "hour minute second nanos ";

    private delegate void PartReader(ReadOnlySpan<byte> text, Dictionary<string, long> parts);

    public static ConnectType? Of(DataType type)
    {
        var precision = (type.Modifier & 0xFFFF) is <= 6 and var given ? given : 6;
        return type.Name switch
        {
            "date" => Struct("Date", DateFields + "specialValue", "1970-01-01", ReadDate),
            "time" => Struct("Time", TimeFields + "precision", "00:00:00", ReadTime),
            "timetz" => Struct("ZonedTime", TimeFields + "offsetSeconds precision", "00:00:00+00", ReadZonedTime),
            "timestamp" => Struct("Timestamp", DateFields + TimeFields + "specialValue precision", "1970-01-01 00:00:00", ReadTimestamp),
            "timestamptz" => Struct(
                "ZonedTimestamp",
                DateFields + TimeFields + "offsetSeconds zoneId specialValue precision",
                "1970-01-01 00:00:00",
                ReadTimestamp),
            "interval" => Struct("Duration", "years months days hours minutes seconds nanos precision", "00:00:00", ReadInterval),
            _ => null,
        };

        ConnectType Struct(string name, string fields, string zero, PartReader read)
        {
            var names = fields.Split(' ');
            var schema = ConnectSchema.Struct($"io.debezium.time.Structured{name}", 1, [.. names.Select(FieldOf)]);
            return ConnectType.Composite(schema, zero, (text, json) => Write(text, names, precision, read, json));
        }
    }

    private static (string, ConnectSchema) FieldOf(string name)
    {
        var type = name switch
        {
            "month" or "day" or "hour" or "minute" or "second" => "int8",
            "seconds" => "int64",
            "zoneId" or "specialValue" => "string",
            _ => "int32",
        };
        return (name, new ConnectSchema(type).OrNull);
    }

    private static void Write(ReadOnlySpan<byte> text, string[] names, int precision, PartReader read, ConnectJson json)
    {
        var parts = new Dictionary<string, long> { ["precision"] = precision };
        var isInfinite = text.EndsWith("infinity"u8);
        if (!isInfinite)
            read(text, parts);
        foreach (var (index, name) in names.Index())
        {
            json.Raw(index == 0 ? "{"u8 : ","u8).String(name).Raw(":"u8);
            if (name == "specialValue" && isInfinite)
                json.String(text[0] == '-' ? "NEGATIVE_INFINITY" : "POSITIVE_INFINITY");
            else if (name == "zoneId" && !isInfinite)
                json.String("Z");
            else
                json.Number(parts.TryGetValue(name, out var part) ? part : null);
        }

        json.Raw("}"u8);
    }

    private static void ReadDate(ReadOnlySpan<byte> text, Dictionary<string, long> parts)
    {
        var dash = text.IndexOf((byte)'-');
        parts["year"] = TimeText.YearOf(text);
        parts["month"] = TimeText.Number(text.Slice(dash + 1, 2));
        parts["day"] = TimeText.Number(text.Slice(dash + 4, 2));
    }

    private static void ReadTime(ReadOnlySpan<byte> text, Dictionary<string, long> parts)
    {
        parts["hour"] = TimeText.Number(text[..2]);
        parts["minute"] = TimeText.Number(text[3..5]);
        parts["second"] = TimeText.Number(text[6..8]);
        parts["nanos"] = TimeText.MicrosOf(text) % TimeText.Second * 1000;
    }

    private static void ReadZonedTime(ReadOnlySpan<byte> text, Dictionary<string, long> parts)
    {
        ReadTime(text, parts);
        parts["offsetSeconds"] = TimeText.OffsetOf(text);
    }

    private static void ReadTimestamp(ReadOnlySpan<byte> text, Dictionary<string, long> parts)
    {
        ReadDate(text, parts);
        ReadTime(text[(text.IndexOf((byte)' ') + 1)..], parts);
        parts["offsetSeconds"] = 0;
    }

    private static void ReadInterval(ReadOnlySpan<byte> text, Dictionary<string, long> parts)
    {
        var interval = TimeText.PartsOf(text)!.Value;
        parts["years"] = interval.Years;
        parts["months"] = interval.Months;
        parts["days"] = interval.Days;
        parts["hours"] = interval.Hours;
        parts["minutes"] = interval.Minutes;
        parts["seconds"] = (long)interval.Seconds;
        parts["nanos"] = (long)(interval.Seconds % 1 * 1_000_000_000);
    }
}
