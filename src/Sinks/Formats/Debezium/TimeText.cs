using System.Globalization;
using System.Text;
using System.Text.RegularExpressions;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Reads dates, times and intervals from PostgreSQL's text, since .NET's types end at the years 1 and 9999.</summary>
internal static partial class TimeText
{
    public const long Second = 1_000_000, Day = 86_400 * Second;

    private const int DayNumberOfUnixEpoch = 719_162, DaysIn400Years = 146_097;

    public static long Floor(long value, long unit) => (value / unit) - (value % unit < 0 ? 1 : 0);

    public static int Number(ReadOnlySpan<byte> digits) => int.Parse(digits, NumberStyles.None, CultureInfo.InvariantCulture);

    /// <summary>Only <c>infinity</c> and <c>-infinity</c> end with a y.</summary>
    public static bool IsInfinite(ReadOnlySpan<byte> text) => text[^1] == 'y';

    public static bool IsBC(ReadOnlySpan<byte> text) => text[^1] == 'C';

    /// <summary>1 BC is the year 0.</summary>
    public static int YearOf(ReadOnlySpan<byte> text)
    {
        var year = Number(text[..text.IndexOf((byte)'-')]);
        return IsBC(text) ? 1 - year : year;
    }

    /// <summary>
    /// Counts the days since 1970. The calendar repeats every 400 years, so any year can be moved into .NET's range by
    /// whole cycles.
    /// </summary>
    public static long DaysOf(ReadOnlySpan<byte> text)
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
    public static ReadOnlySpan<byte> FractionOf(ReadOnlySpan<byte> time)
    {
        if (time.Length <= 8 || time[8] != '.')
            return default;
        var rest = time[9..];
        var end = rest.IndexOfAnyExceptInRange((byte)'0', (byte)'9');
        return end >= 0 ? rest[..end] : rest;
    }

    public static long MicrosOf(ReadOnlySpan<byte> time)
    {
        var fraction = FractionOf(time);
        var seconds = (Number(time[..2]) * 3600L) + (Number(time[3..5]) * 60) + Number(time[6..8]);
        var micros = fraction.IsEmpty ? 0 : Number(fraction) * (long)Math.Pow(10, 6 - fraction.Length);
        return (seconds * Second) + micros;
    }

    /// <summary>Splits an interval into its parts. Returns null for an infinite one.</summary>
    public static (long Years, long Months, long Days, long Hours, long Minutes, decimal Seconds)? PartsOf(ReadOnlySpan<byte> text)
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

    /// <summary>The offset of a time with a zone, in seconds east of UTC.</summary>
    public static long OffsetOf(ReadOnlySpan<byte> time)
    {
        var sign = time.IndexOfAny("+-"u8);
        var seconds = Encoding.UTF8.GetString(time[(sign + 1)..])
            .Split(':')
            .Select((part, index) => int.Parse(part, CultureInfo.InvariantCulture) * (long)Math.Pow(60, 2 - index))
            .Sum();
        return time[sign] == '-' ? -seconds : seconds;
    }

    [GeneratedRegex(
        @"^((?<years>[-+]?\d+) years? ?)?((?<months>[-+]?\d+) mons? ?)?((?<days>[-+]?\d+) days? ?)?"
        + @"((\+|(?<minus>-))?(?<hours>\d+):(?<minutes>\d\d):(?<seconds>[\d.]+))?$")]
    private static partial Regex Interval();
}
