using System.Globalization;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Dates, times and intervals. They are read from their text, since .NET's types end at the years 1 and 9999.</summary>
internal static partial class ConnectTimes
{
    private const long Second = 1_000_000, Day = 86_400 * Second;

    // Debezium writes these numbers for infinity (Last) and -infinity (First).
    private const long LastMicrosecond = 9223372036825200000, FirstMicrosecond = -9223372036832400000;
    private const long LastDay = -2147472692, FirstDay = -2147472691;

    private const int DayNumberOfUnixEpoch = 719_162, DaysIn400Years = 146_097;

    public static ConnectType? Of(DataType type, DebeziumSettings settings)
    {
        var precision = type.Modifier < 0 ? 6 : type.Modifier;
        var mode = settings.Times;
        return type.Name switch
        {
            "date" => DateType(mode),
            "time" => TimeType(mode, precision),
            "timestamp" => TimestampType(mode, precision),
            "timestamptz" => Iso("ZonedTimestamp", "1970-01-01T00:00:00Z", (text, json) => WriteIso(text, precision, json)),
            "timetz" => Iso("ZonedTime", "00:00:00Z", WriteInUtc),
            "interval" when settings.IntervalsAsStrings => Iso("Interval", "P0Y0M0DT0H0M0S", WriteIsoInterval),
            "interval" => Count("int64", "MicroDuration", default, DurationOf),
            _ => null,
        };
    }

    private static ConnectType DateType(TimeMode mode)
    {
        if (mode == TimeMode.IsoString)
            return Iso("IsoDate", "1970-01-01Z", (text, json) => WriteIso(text, 0, json));
        return Count("int32", "Date", mode, text =>
        {
            if (IsInfinite(text))
                return text[0] == '-' ? FirstDay : LastDay;
            return DaysOf(text);
        });
    }

    private static ConnectType TimeType(TimeMode mode, int precision)
    {
        if (mode == TimeMode.IsoString)
            return Iso("IsoTime", "00:00:00Z", (text, json) => json.Raw("\""u8).Raw(text).Raw("Z\""u8));
        if (mode == TimeMode.Nanoseconds)
            return Count("int64", "NanoTime", mode, text => MicrosOf(text) * 1000);
        if (mode == TimeMode.Connect || (mode == TimeMode.Adaptive && precision <= 3))
            return Count("int32", "Time", mode, text => MicrosOf(text) / 1000);
        return Count("int64", "MicroTime", mode, MicrosOf);
    }

    private static ConnectType TimestampType(TimeMode mode, int precision)
    {
        if (mode == TimeMode.IsoString)
            return Iso("IsoTimestamp", "1970-01-01T00:00:00Z", (text, json) => WriteIso(text, 0, json));
        if (mode == TimeMode.Nanoseconds)
            return Count("int64", "NanoTimestamp", mode, text => ClampedNanoseconds(InstantOf(text)));
        if (mode == TimeMode.Connect || (mode != TimeMode.Microseconds && precision <= 3))
            return Count("int64", "Timestamp", mode, text => Floor(InstantOf(text), 1000));
        return Count("int64", "MicroTimestamp", mode, InstantOf);
    }

    private static ConnectType Iso(string name, string zero, ValueWriter write) =>
        new(new("string", $"io.debezium.time.{name}", 1), write, $"\"{zero}\"");

    private static ConnectType Count(string type, string name, TimeMode mode, Func<ReadOnlySpan<byte>, long> count)
    {
        var package = mode == TimeMode.Connect ? "org.apache.kafka.connect.data" : "io.debezium.time";
        return new(new(type, $"{package}.{name}", 1), (text, json) => json.Number(count(text)), "0");
    }

    private static long Floor(long value, long unit) => (value / unit) - (value % unit < 0 ? 1 : 0);

    private static long ClampedNanoseconds(long micros) => (long)Int128.Clamp((Int128)micros * 1000, long.MinValue, long.MaxValue);

    private static int Number(ReadOnlySpan<byte> digits) => int.Parse(digits, NumberStyles.None, CultureInfo.InvariantCulture);

    /// <summary>Only <c>infinity</c> and <c>-infinity</c> end with a y.</summary>
    private static bool IsInfinite(ReadOnlySpan<byte> text) => text[^1] == 'y';

    private static bool IsBC(ReadOnlySpan<byte> text) => text[^1] == 'C';

    /// <summary>1 BC is the year 0.</summary>
    private static int YearOf(ReadOnlySpan<byte> text)
    {
        var year = Number(text[..text.IndexOf((byte)'-')]);
        return IsBC(text) ? 1 - year : year;
    }

    /// <summary>
    /// Counts the days since 1970. The calendar repeats every 400 years, so any year can be moved into .NET's range by
    /// whole cycles.
    /// </summary>
    private static long DaysOf(ReadOnlySpan<byte> text)
    {
        var year = YearOf(text);
        var dash = text.IndexOf((byte)'-');
        var month = Number(text.Slice(dash + 1, 2));
        var day = Number(text.Slice(dash + 4, 2));
        var cycles = Floor(year - 2000, 400);
        var moved = new DateOnly((int)(year - (cycles * 400)), month, day);
        return moved.DayNumber - DayNumberOfUnixEpoch + (cycles * DaysIn400Years);
    }

    /// <summary>Returns the digits after the point in <c>HH:mm:ss.ffffff</c>, if there are any.</summary>
    private static ReadOnlySpan<byte> FractionOf(ReadOnlySpan<byte> time)
    {
        if (time.Length <= 8 || time[8] != '.')
            return default;
        var rest = time[9..];
        var end = rest.IndexOfAnyExceptInRange((byte)'0', (byte)'9');
        return end >= 0 ? rest[..end] : rest;
    }

    private static long MicrosOf(ReadOnlySpan<byte> time)
    {
        var fraction = FractionOf(time);
        var seconds = (Number(time[..2]) * 3600L) + (Number(time[3..5]) * 60) + Number(time[6..8]);
        var micros = fraction.IsEmpty ? 0 : Number(fraction) * (long)Math.Pow(10, 6 - fraction.Length);
        return (seconds * Second) + micros;
    }

    private static long InstantOf(ReadOnlySpan<byte> text)
    {
        if (IsInfinite(text))
            return text[0] == '-' ? FirstMicrosecond : LastMicrosecond;
        var midnight = (Int128)DaysOf(text) * Day;
        var time = text[(text.IndexOf((byte)' ') + 1)..];
        return (long)Int128.Min(midnight + MicrosOf(time), LastMicrosecond);
    }

    /// <summary>Writes a date, or a timestamp in UTC whose seconds have at least <paramref name="decimals"/> decimals.</summary>
    private static void WriteIso(ReadOnlySpan<byte> text, int decimals, ConnectJson json)
    {
        if (IsInfinite(text))
        {
            json.String(text);
            return;
        }

        var dash = text.IndexOf((byte)'-');
        json.Raw("\""u8);
        if (dash == 4 && !IsBC(text))
        {
            json.Raw(text[..10]);
        }
        else
        {
            var year = YearOf(text);
            json.Raw(year.ToString(year > 9999 ? "+0" : "0000", CultureInfo.InvariantCulture));
            json.Raw(text.Slice(dash, 6));
        }

        if (text.Length > dash + 9)
        {
            var time = text[(dash + 7)..];
            var fraction = FractionOf(time);
            var padding = "000000"u8[..Math.Max(0, decimals - fraction.Length)];
            json.Raw("T"u8).Raw(time[..8]);
            if (decimals + fraction.Length > 0)
                json.Raw("."u8);
            json.Raw(fraction).Raw(padding);
        }

        json.Raw("Z\""u8);
    }

    private static void WriteInUtc(ReadOnlySpan<byte> text, ConnectJson json)
    {
        var sign = text.IndexOfAny("+-"u8);
        var offsetSeconds = Encoding.UTF8.GetString(text[(sign + 1)..])
            .Split(':')
            .Select((part, index) => int.Parse(part, CultureInfo.InvariantCulture) * (long)Math.Pow(60, 2 - index))
            .Sum();
        var offset = offsetSeconds * Second;
        var micros = MicrosOf(text) + (text[sign] == '-' ? offset : -offset);
        if (offset == 0 && micros == Day)
        {
            json.String("24:00:00Z");
            return;
        }

        var time = new TimeOnly((micros + Day) % Day * TimeSpan.TicksPerMicrosecond);
        json.String(time.ToString("HH:mm:ss.FFFFFF'Z'", CultureInfo.InvariantCulture));
    }

    private static void WriteIsoInterval(ReadOnlySpan<byte> text, ConnectJson json)
    {
        var iso = PartsOf(text) is var (years, months, days, hours, minutes, seconds)
            ? string.Create(CultureInfo.InvariantCulture, $"P{years}Y{months}M{days}DT{hours}H{minutes}M{seconds:0.######}S")
            : null;
        json.String(iso);
    }

    /// <summary>Splits an interval into its parts. Returns null for an infinite one.</summary>
    private static (long Years, long Months, long Days, long Hours, long Minutes, decimal Seconds)? PartsOf(ReadOnlySpan<byte> text)
    {
        var match = Interval().Match(Encoding.UTF8.GetString(text));
        if (!match.Success)
            return null;
        var sign = match.Groups["minus"].Success ? -1 : 1;
        return (
            (long)Part("years"),
            (long)Part("months"),
            (long)Part("days"),
            sign * (long)Part("hours"),
            sign * (long)Part("minutes"),
            sign * Part("seconds"));

        decimal Part(string name) =>
            match.Groups[name] is { Success: true } group ? decimal.Parse(group.ValueSpan, CultureInfo.InvariantCulture) : 0;
    }

    /// <summary>
    /// Returns an interval in microseconds. It is worked out in doubles, step by step as Debezium does, so that the last
    /// digit is the same.
    /// </summary>
    private static long DurationOf(ReadOnlySpan<byte> text)
    {
        if (PartsOf(text) is not var (years, months, days, hours, minutes, seconds))
            return text[0] == '-' ? long.MinValue : long.MaxValue;
        var totalMonths = (years * 12) + months;
        var totalDays = (totalMonths * (365.25 / 12)) + days;
        var totalHours = (totalDays * 24) + hours;
        var totalMinutes = (totalHours * 60) + minutes;
        var totalSeconds = (totalMinutes * 60) + (double)seconds;
        return (long)(totalSeconds * 1e6);
    }

    [GeneratedRegex(
        @"^((?<years>[-+]?\d+) years? ?)?((?<months>[-+]?\d+) mons? ?)?((?<days>[-+]?\d+) days? ?)?"
        + @"((\+|(?<minus>-))?(?<hours>\d+):(?<minutes>\d\d):(?<seconds>[\d.]+))?$")]
    private static partial Regex Interval();
}
