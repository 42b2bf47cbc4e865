using System.Globalization;
using System.Numerics;

namespace CdcService.Sinks.Formats.Connect;

internal static class ConnectDecimalText
{
    /// <summary>The number with a decimal point.</summary>
    public static string Of((BigInteger Unscaled, int Scale) number)
    {
        var (unscaled, scale) = number;
        if (scale <= 0)
            return (unscaled * BigInteger.Pow(10, -scale)).ToString(CultureInfo.InvariantCulture);
        var digits = BigInteger.Abs(unscaled).ToString(CultureInfo.InvariantCulture).PadLeft(scale + 1, '0');
        return (unscaled.Sign < 0 ? "-" : "") + digits.Insert(digits.Length - scale, ".");
    }
}
