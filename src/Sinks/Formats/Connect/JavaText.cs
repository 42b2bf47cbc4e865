using System.Globalization;
using System.Numerics;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>The texts that Connect makes of values.</summary>
internal static class JavaText
{
    private const long Day = 86_400_000;

    /// <summary>What Java's <c>toString</c> gives.</summary>
    public static string Of(ConnectValue value)
    {
        if (value.Schema.Name == ConnectSchema.DecimalName)
            return OfDecimal(value.ToDecimal());
        if (value.Schema.Type is "bytes" or "array" or "map" || MillisecondsOf(value) is not null)
            throw new UnencodableException($"Java has no stable text for a value of the type {value.Schema.Name ?? value.Schema.Type}.");
        if (value.Schema.Fields is not { } fields)
            return value.Text;
        var members = fields.Zip(value.Members).Where(member => !member.Second.IsNull);
        return $"Struct{{{string.Join(',', members.Select(member => $"{member.First.Name}={Of(member.Second)}"))}}}";
    }

    /// <summary>What Connect's converter for headers gives. It guesses from a time's value whether it is a date.</summary>
    public static string OfHeader(ConnectValue value)
    {
        if (value.Schema.Name == ConnectSchema.DecimalName)
            return Of(value);
        if (MillisecondsOf(value) is not { } time)
            return value.Text;
        var format = time switch
        {
            < Day => "HH:mm:ss.fff'Z'",
            _ when time % Day == 0 => "yyyy-MM-dd",
            _ => "yyyy-MM-dd'T'HH:mm:ss.fff'Z'",
        };
        return DateTimeOffset.FromUnixTimeMilliseconds(time).ToString(format, CultureInfo.InvariantCulture);
    }

    /// <summary>Connect's own dates and times, since 1970. Null for any other type.</summary>
    public static long? MillisecondsOf(ConnectValue value) => value.Schema.Name switch
    {
        ConnectSchema.DateName => value.Number * Day,
        ConnectSchema.TimeName or ConnectSchema.TimestampName => value.Number,
        _ => null,
    };

    /// <summary>Java uses an exponent if the scale is negative, or if the number is below a millionth.</summary>
    private static string OfDecimal((BigInteger Unscaled, int Scale) number)
    {
        var digits = BigInteger.Abs(number.Unscaled).ToString(CultureInfo.InvariantCulture).Length;
        var exponent = digits - 1 - number.Scale;
        if (number.Scale >= 0 && exponent >= -6)
            return ConnectDecimalText.Of(number);
        return string.Create(CultureInfo.InvariantCulture, $"{ConnectDecimalText.Of((number.Unscaled, digits - 1))}E{exponent:+0;-0}");
    }
}
