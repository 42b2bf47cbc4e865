using System.Globalization;
using System.Text.RegularExpressions;

namespace CdcService.Configuration;

/// <summary>
/// Reads and writes durations and sizes as people write them: <c>30s</c>, <c>1.5 min</c>, <c>16MB</c>. As in PostgreSQL, a
/// kilobyte has 1,024 bytes.
/// </summary>
internal static partial class Units
{
    /// <summary>Parses a duration, where a bare number means seconds. Returns null if it is malformed or too long.</summary>
    public static TimeSpan? Duration(string text)
    {
        if (Scale(text, MillisecondsPer) is not { } milliseconds || milliseconds > int.MaxValue)
            return null;
        return TimeSpan.FromMilliseconds(milliseconds);
    }

    /// <summary>Parses a size, where a bare number means bytes. Returns null if it is malformed or too large.</summary>
    public static long? Size(string text) => Scale(text, BytesPer);

    public static string Write(TimeSpan duration) => Write((long)duration.TotalMilliseconds, ("min", 60_000), ("s", 1000), ("ms", 1));

    public static string Write(long bytes) => Write(bytes, ("GB", 1L << 30), ("MB", 1L << 20), ("KB", 1L << 10), ("", 1));

    /// <summary>Writes an amount in the largest unit that gives a whole number.</summary>
    private static string Write(long amount, params (string Name, long Factor)[] units)
    {
        var (name, factor) = Array.Find(units, unit => amount % unit.Factor == 0);
        return amount == 0 ? "0" : FormattableString.Invariant($"{amount / factor}{name}");
    }

    private static long? MillisecondsPer(string unit) => unit switch
    {
        "ms" => 1,
        "" or "s" or "sec" => 1000,
        "m" or "min" => 60_000,
        "h" => 3_600_000,
        "d" => 86_400_000,
        _ => null,
    };

    private static long? BytesPer(string unit) => unit switch
    {
        "" or "b" => 1,
        "k" or "kb" or "kib" => 1L << 10,
        "m" or "mb" or "mib" => 1L << 20,
        "g" or "gb" or "gib" => 1L << 30,
        "t" or "tb" or "tib" => 1L << 40,
        _ => null,
    };

    /// <summary>Multiplies the number in a text by the factor of its unit.</summary>
    private static long? Scale(string text, Func<string, long?> factorOf)
    {
        var match = Quantity().Match(text);
        if (!match.Success)
            return null;

        var number = decimal.Parse(match.Groups[1].ValueSpan, CultureInfo.InvariantCulture);
        var unit = match.Groups[2].Value.ToLowerInvariant();
        if (factorOf(unit) is not { } factor)
            return null;

        var value = number * factor;
        return value <= long.MaxValue ? (long)value : null;
    }

    [GeneratedRegex(@"^\s*([0-9]{1,15}(?:\.[0-9]{1,6})?)\s*([A-Za-z]*)\s*$")]
    private static partial Regex Quantity();
}
