using System.Globalization;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using static CdcService.Sinks.Formats.Debezium.TimeText;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Dates, times and intervals, as numbers or as texts.</summary>
internal static class ConnectTimes
{
    // Debezium writes these for infinity (Last) and -infinity (First). They come from the JDBC driver, and the days overflow.
    private const long LastMillisecond = 9223372036825200000, FirstMillisecond = -9223372036832400000;
    private const long LastDay = -2147472692, FirstDay = -2147472691;

    public static ConnectType? Of(DataType type, DebeziumSettings settings)
    {
        var precision = type.Modifier < 0 ? 6 : type.Modifier;
        var mode = settings.Times;
        return type.Name switch
        {
            "date" => DateType(mode),
            "time" => TimeType(mode, precision),
            "timestamp" => TimestampType(mode, precision),
            "timestamptz" => Iso("ZonedTimestamp", "1970-01-01T00:00:00Z", (text, output) => WriteIso(text, precision, output)),
            "timetz" => Iso("ZonedTime", "00:00:00Z", WriteInUtc),
            "interval" when settings.IntervalsAsStrings => Iso("Interval", "P0Y0M0DT0H0M0S", WriteIsoInterval),
            "interval" => Count("int64", "MicroDuration", default, DurationOf),
            _ => null,
        };
    }

    private static ConnectType DateType(TimeMode mode)
    {
        if (mode == TimeMode.IsoString)
            return Iso("IsoDate", "1970-01-01Z", IsoWriter(last: "-5877611-06-21Z", first: "-5877611-06-22Z"));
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
            return Iso("IsoTime", "00:00:00Z", WriteIsoTime);
        if (mode == TimeMode.Nanoseconds)
            return Count("int64", "NanoTime", mode, text => MicrosOf(text) * 1000);
        if (mode == TimeMode.Connect || (mode == TimeMode.Adaptive && precision <= 3))
            return Count("int32", "Time", mode, text => MicrosOf(text) / 1000);
        return Count("int64", "MicroTime", mode, MicrosOf);
    }

    private static ConnectType TimestampType(TimeMode mode, int precision)
    {
        if (mode == TimeMode.IsoString)
        {
            var write = IsoWriter(last: "+292278994-08-16T23:00:00Z", first: "-292275055-05-16T23:00:00Z");
            return Iso("IsoTimestamp", "1970-01-01T00:00:00Z", write);
        }

        if (mode == TimeMode.Nanoseconds)
            return Count("int64", "NanoTimestamp", mode, text => ClampedNanoseconds(InstantOf(text)));
        if (mode == TimeMode.Connect || (mode != TimeMode.Microseconds && precision <= 3))
            return Count("int64", "Timestamp", mode, MillisecondsOf);
        return Count("int64", "MicroTimestamp", mode, InstantOf);
    }

    private static ConnectType Iso(string name, string zero, ValueWriter write) =>
        new(new("string", $"io.debezium.time.{name}", 1), write, $"\"{zero}\"");

    private static ValueWriter IsoWriter(string last, string first) => (text, output) =>
    {
        if (IsInfinite(text))
            output.String(text[0] == '-' ? first : last);
        else
            WriteIso(text, decimals: 0, output);
    };

    private static ConnectType Count(string type, string name, TimeMode mode, Func<ReadOnlySpan<byte>, long> count)
    {
        var package = mode == TimeMode.Connect ? "org.apache.kafka.connect.data" : "io.debezium.time";
        return new(new(type, $"{package}.{name}", 1), (text, output) => output.Number(count(text)), "0");
    }

    private static long ClampedNanoseconds(long micros) => (long)Int128.Clamp((Int128)micros * 1000, long.MinValue, long.MaxValue);

    private static long MillisecondsOf(ReadOnlySpan<byte> text)
    {
        if (IsInfinite(text))
            return text[0] == '-' ? FirstMillisecond : LastMillisecond;
        return Floor(InstantOf(text), 1000);
    }

    private static long InstantOf(ReadOnlySpan<byte> text)
    {
        if (IsInfinite(text))
            return text[0] == '-' ? long.MinValue : long.MaxValue;
        var midnight = (Int128)DaysOf(text) * Day;
        var time = text[(text.IndexOf((byte)' ') + 1)..];
        return (long)Int128.Min(midnight + MicrosOf(time), long.MaxValue);
    }

    /// <summary>Writes a date, or a timestamp in UTC whose seconds have at least <paramref name="decimals"/> decimals.</summary>
    private static void WriteIso(ReadOnlySpan<byte> text, int decimals, ValueOutput output)
    {
        if (IsInfinite(text))
        {
            output.String(text);
            return;
        }

        var dash = text.IndexOf((byte)'-');
        var iso = Scratch.Text;
        if (dash == 4 && !IsBC(text))
        {
            iso.Raw(text[..10]);
        }
        else
        {
            var year = YearOf(text);
            iso.Raw(year.ToString(year > 9999 ? "+0" : "0000", CultureInfo.InvariantCulture));
            iso.Raw(text.Slice(dash, 6));
        }

        if (text.Length > dash + 9)
        {
            var time = text[(dash + 7)..];
            var fraction = FractionOf(time);
            var padding = "000000"u8[..Math.Max(0, decimals - fraction.Length)];
            iso.Raw("T"u8).Raw(time[..8]);
            if (decimals + fraction.Length > 0)
                iso.Raw("."u8);
            iso.Raw(fraction).Raw(padding);
        }

        output.String(iso.Raw("Z"u8).Written);
    }

    /// <summary>Java has no 24:00, and wraps it to midnight.</summary>
    private static void WriteIsoTime(ReadOnlySpan<byte> text, ValueOutput output) =>
        output.String(text.StartsWith("24"u8) ? "00:00:00Z"u8 : [.. text, (byte)'Z']);

    private static void WriteInUtc(ReadOnlySpan<byte> text, ValueOutput output)
    {
        var offset = OffsetOf(text) * Second;
        var micros = MicrosOf(text) - offset;
        if (offset == 0 && micros == Day)
        {
            output.String("24:00:00Z");
            return;
        }

        var time = new TimeOnly((micros + Day) % Day * TimeSpan.TicksPerMicrosecond);
        output.String(time.ToString("HH:mm:ss.FFFFFF'Z'", CultureInfo.InvariantCulture));
    }

    private static void WriteIsoInterval(ReadOnlySpan<byte> text, ValueOutput output)
    {
        var iso = PartsOf(text) is var (years, months, days, hours, minutes, seconds)
            ? string.Create(CultureInfo.InvariantCulture, $"P{years}Y{months}M{days}DT{hours}H{minutes}M{seconds:0.######}S")
            : null;
        output.String(iso);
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
}
