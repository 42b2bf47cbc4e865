using System.Globalization;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Dates, times and intervals. They are read from their text, since .NET's types end at the years 1 and 9999.</summary>
internal static partial class ConnectTimes
{
    private const long Second = 1_000_000, Day = 86_400 * Second;

    // What Debezium makes of infinity and -infinity.
    private const long LastMicrosecond = 9223372036825200000, FirstMicrosecond = -9223372036832400000, LastDay = -2147472692, FirstDay = -2147472691;

    public static ConnectType? Of(DataType type, DebeziumSettings settings)
    {
        var (precision, mode) = (type.Modifier < 0 ? 6 : type.Modifier, settings.Times);
        return type.Name switch
        {
            "date" when mode == TimeMode.IsoString => Iso("IsoDate", "1970-01-01Z", (text, json) => WriteIso(text, 0, json)),
            "date" => Count("int32", "Date", mode, text => text[^1] == 'y' ? (text[0] == '-' ? FirstDay : LastDay) : DaysOf(text)),
            "time" when mode == TimeMode.IsoString => Iso("IsoTime", "00:00:00Z", (text, json) => json.Raw("\""u8).Raw(text).Raw("Z\""u8)),
            "time" when mode == TimeMode.Nanoseconds => Count("int64", "NanoTime", mode, text => MicrosOf(text) * 1000),
            "time" when mode == TimeMode.Connect || (mode == TimeMode.Adaptive && precision <= 3) => Count("int32", "Time", mode, text => MicrosOf(text) / 1000),
            "time" => Count("int64", "MicroTime", mode, MicrosOf),
            "timestamp" when mode == TimeMode.IsoString => Iso("IsoTimestamp", "1970-01-01T00:00:00Z", (text, json) => WriteIso(text, 0, json)),
            "timestamp" when mode == TimeMode.Nanoseconds => Count("int64", "NanoTimestamp", mode, text => (long)Int128.Clamp((Int128)InstantOf(text) * 1000, long.MinValue, long.MaxValue)),
            "timestamp" when mode == TimeMode.Connect || (mode != TimeMode.Microseconds && precision <= 3) => Count("int64", "Timestamp", mode, text => Floor(InstantOf(text), 1000)),
            "timestamp" => Count("int64", "MicroTimestamp", mode, InstantOf),
            "timestamptz" => Iso("ZonedTimestamp", "1970-01-01T00:00:00Z", (text, json) => WriteIso(text, precision, json)),
            "timetz" => Iso("ZonedTime", "00:00:00Z", WriteInUtc),
            "interval" when settings.IntervalsAsStrings => Iso("Interval", "P0Y0M0DT0H0M0S", (text, json) => json.String(PartsOf(text) is var (years, months, days, hours, minutes, seconds)
                ? string.Create(CultureInfo.InvariantCulture, $"P{years}Y{months}M{days}DT{hours}H{minutes}M{seconds:0.######}S") : null)),
            "interval" => Count("int64", "MicroDuration", default, DurationOf),
            _ => null,
        };
    }

    private static ConnectType Iso(string name, string zero, ValueWriter write) => new(new("string", $"io.debezium.time.{name}", 1), write, $"\"{zero}\"");

    private static ConnectType Count(string type, string name, TimeMode mode, Func<ReadOnlySpan<byte>, long> count) =>
        new(new(type, $"{(mode == TimeMode.Connect ? "org.apache.kafka.connect.data" : "io.debezium.time")}.{name}", 1), (text, json) => json.Number(count(text)), "0");

    private static long Floor(long value, long unit) => (value / unit) - (value % unit < 0 ? 1 : 0);

    private static int Number(ReadOnlySpan<byte> digits) => int.Parse(digits, NumberStyles.None, CultureInfo.InvariantCulture);

    /// <summary>1 BC is the year 0.</summary>
    private static int YearOf(ReadOnlySpan<byte> text) => Number(text[..text.IndexOf((byte)'-')]) is var year && text[^1] == 'C' ? 1 - year : year;

    /// <summary>The calendar repeats every 400 years, which brings any year within .NET's range.</summary>
    private static long DaysOf(ReadOnlySpan<byte> text)
    {
        var (year, dash) = (YearOf(text), text.IndexOf((byte)'-'));
        var cycles = Floor(year - 2000, 400);
        return new DateOnly((int)(year - (cycles * 400)), Number(text.Slice(dash + 1, 2)), Number(text.Slice(dash + 4, 2))).DayNumber - 719_162 + (cycles * 146_097);
    }

    private static ReadOnlySpan<byte> FractionOf(ReadOnlySpan<byte> time) =>
        time.Length > 8 && time[8] == '.' ? time[9..(time[9..].IndexOfAnyExceptInRange((byte)'0', (byte)'9') is >= 0 and var end ? 9 + end : time.Length)] : default;

    private static long MicrosOf(ReadOnlySpan<byte> time)
    {
        var fraction = FractionOf(time);
        return (((Number(time[..2]) * 3600L) + (Number(time[3..5]) * 60) + Number(time[6..8])) * Second) + (fraction.IsEmpty ? 0 : Number(fraction) * (long)Math.Pow(10, 6 - fraction.Length));
    }

    private static long InstantOf(ReadOnlySpan<byte> text) => text[^1] == 'y'
        ? (text[0] == '-' ? FirstMicrosecond : LastMicrosecond)
        : (long)Int128.Min(((Int128)DaysOf(text) * Day) + MicrosOf(text[(text.IndexOf((byte)' ') + 1)..]), LastMicrosecond);

    /// <summary>A date or a time in UTC, with at least so many decimals.</summary>
    private static void WriteIso(ReadOnlySpan<byte> text, int decimals, ConnectJson json)
    {
        if (text[^1] == 'y')
        {
            json.String(text);
            return;
        }

        var dash = text.IndexOf((byte)'-');
        if (dash == 4 && text[^1] != 'C')
            json.Raw("\""u8).Raw(text[..10]);
        else
            json.Raw("\""u8).Raw(YearOf(text).ToString(YearOf(text) > 9999 ? "+0" : "0000", CultureInfo.InvariantCulture)).Raw(text.Slice(dash, 6));
        if (text.Length > dash + 9)
        {
            var time = text[(dash + 7)..];
            var fraction = FractionOf(time);
            json.Raw("T"u8).Raw(time[..8]).Raw(decimals + fraction.Length > 0 ? "."u8 : default).Raw(fraction).Raw("000000"u8[..Math.Max(0, decimals - fraction.Length)]);
        }

        json.Raw("Z\""u8);
    }

    private static void WriteInUtc(ReadOnlySpan<byte> text, ConnectJson json)
    {
        var sign = text.IndexOfAny("+-"u8);
        var offset = Encoding.UTF8.GetString(text[(sign + 1)..]).Split(':').Select((part, index) => int.Parse(part, CultureInfo.InvariantCulture) * (long)Math.Pow(60, 2 - index)).Sum() * Second;
        var micros = MicrosOf(text) + (text[sign] == '-' ? offset : -offset);
        json.String(offset == 0 && micros == Day ? "24:00:00Z" : new TimeOnly((micros + Day) % Day * 10).ToString("HH:mm:ss.FFFFFF'Z'", CultureInfo.InvariantCulture));
    }

    /// <summary>Null for infinity.</summary>
    private static (long Years, long Months, long Days, long Hours, long Minutes, decimal Seconds)? PartsOf(ReadOnlySpan<byte> text)
    {
        var match = Interval().Match(Encoding.UTF8.GetString(text));
        var sign = match.Groups["minus"].Success ? -1 : 1;
        return match.Success ? ((long)Part("years"), (long)Part("months"), (long)Part("days"), sign * (long)Part("hours"), sign * (long)Part("minutes"), sign * Part("seconds")) : null;

        decimal Part(string name) => match.Groups[name] is { Success: true } group ? decimal.Parse(group.ValueSpan, CultureInfo.InvariantCulture) : 0;
    }

    /// <summary>It is worked out in doubles, step by step as Debezium does, so that the last digit is the same.</summary>
    private static long DurationOf(ReadOnlySpan<byte> text) => PartsOf(text) is var (years, months, days, hours, minutes, seconds)
        ? (long)((((((((((years * 12) + months) * (365.25 / 12)) + days) * 24) + hours) * 60) + minutes) * 60 + (double)seconds) * 1e6)
        : text[0] == '-' ? long.MinValue : long.MaxValue;

    [GeneratedRegex(@"^((?<years>[-+]?\d+) years? ?)?((?<months>[-+]?\d+) mons? ?)?((?<days>[-+]?\d+) days? ?)?((\+|(?<minus>-))?(?<hours>\d+):(?<minutes>\d\d):(?<seconds>[\d.]+))?$")]
    private static partial Regex Interval();
}
