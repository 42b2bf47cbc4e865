using System.Buffers.Text;
using System.Globalization;
using System.Text;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// What the server makes of a JSON number. It keeps an integer of 64 bits, and reads any other number as a double. Its parser
/// multiplies the digits by a power of ten, which can miss the nearest double by a step, each time that it reads the number.
/// </summary>
internal static class ServerNumbers
{
    private const int SafeDigits = 15;
    private const int MostDigits = 17;
    private const int LargestPower = 308;
    private const int MostSteps = 1000;

    private static readonly double[] Powers =
        [.. Enumerable.Range(0, LargestPower + 1).Select(power => double.Parse($"1e{power}", CultureInfo.InvariantCulture))];

    /// <summary>Whether a number's text alone shows that the server keeps its value.</summary>
    public static bool IsSafe(ReadOnlySpan<byte> number) =>
        (number.Length <= SafeDigits && !number.ContainsAny("eE"u8)) || IsInteger(number);

    /// <summary>The text to send for a number that is not safe. Null if it must be sent as a string.</summary>
    /// <param name="number">Its JSON.</param>
    /// <param name="isDecimal">Whether it is a <c>numeric</c>, whose last digit must not move either.</param>
    /// <param name="rounds">Whether the user allows it to be rounded.</param>
    public static string? TextToSend(ReadOnlySpan<byte> number, bool isDecimal, bool rounds)
    {
        var value = Parse(number);
        if (!double.IsFinite(Settle(value)))
            return null;
        var shortest = Format(value);
        if (rounds)
            return shortest;

        var digits = DigitsOf(Encoding.ASCII.GetString(number));
        var isSame = digits == DigitsOf(shortest);
        if (isDecimal)
            return isSame && Reread(value) == value ? shortest : null;

        // Two programs may write one double with different digits.
        return isSame || digits == RoundedDigits(value, digits.Length) ? shortest : null;
    }

    /// <summary>One text for a number and for all that the server can turn it into, so that they compare as equal.</summary>
    public static string Canonical(ReadOnlySpan<byte> number)
    {
        if (IsInteger(number))
            return Encoding.ASCII.GetString(number);
        var value = IsSafe(number) ? Parse(number) : Settle(Parse(number));
        if (value == 0)
            return "0";
        return double.IsFinite(value) ? Format(value) : Encoding.ASCII.GetString(number);
    }

    private static bool IsInteger(ReadOnlySpan<byte> number)
    {
        if (number[0] == '-')
            return Utf8Parser.TryParse(number, out long negative, out var read) && read == number.Length && negative != 0;
        return Utf8Parser.TryParse(number, out ulong _, out var length) && length == number.Length;
    }

    private static double Parse(ReadOnlySpan<byte> number) => double.Parse(number, NumberStyles.Float, CultureInfo.InvariantCulture);

    private static string Format(double value) => value.ToString("R", CultureInfo.InvariantCulture);

    /// <summary>A number's significant digits.</summary>
    private static string DigitsOf(string number) => string.Concat(number.Split('e', 'E')[0].Where(char.IsAsciiDigit)).Trim('0');

    private static string? RoundedDigits(double value, int count) =>
        count is > 0 and <= MostDigits ? DigitsOf(value.ToString($"E{count - 1}", CultureInfo.InvariantCulture)) : null;

    /// <summary>Reads a value again and again, until it stays or goes round. Returns the least value of that round.</summary>
    private static double Settle(double value)
    {
        var seen = new List<double>();
        while (double.IsFinite(value) && seen.Count < MostSteps)
        {
            if (seen.IndexOf(value) is >= 0 and var start)
                return seen[start..].Min();
            seen.Add(value);
            value = Reread(value);
        }

        return value;
    }

    /// <summary>What the server reads when it has written a finite value.</summary>
    private static double Reread(double value)
    {
        if (value == 0)
            return value;
        var parts = Format(Math.Abs(value)).Split('E');
        var point = parts[0].IndexOf('.', StringComparison.Ordinal);
        var digits = ulong.Parse(parts[0].Replace(".", "", StringComparison.Ordinal), CultureInfo.InvariantCulture);
        var exponent = parts.Length > 1 ? int.Parse(parts[1], CultureInfo.InvariantCulture) : 0;
        exponent -= point < 0 ? 0 : parts[0].Length - point - 1;
        for (; digits % 10 == 0; digits /= 10)
            exponent++;

        // The server writes a whole number of up to 16 digits in full, with ".0" behind it.
        if (exponent >= 0 && Math.Abs(value) < 1e16)
        {
            for (; exponent >= 0; exponent--)
                digits *= 10;
        }

        double result = digits;
        if (exponent < -LargestPower)
        {
            result /= Powers[LargestPower];
            exponent += LargestPower;
        }

        result = exponent >= 0 ? result * Powers[exponent] : result / Powers[-exponent];
        return Math.CopySign(result, value);
    }
}
