using System.Buffers.Binary;
using System.Globalization;
using System.Numerics;
using System.Text;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>
/// The types <c>numeric</c> and <c>money</c>. A precise decimal is written as its unscaled integer, in two's complement
/// with the high byte first.
/// </summary>
internal static class ConnectDecimals
{
    public static ConnectType Double { get; } = new(
        new("double"),
        (text, output) => output.Real(double.Parse(text, CultureInfo.InvariantCulture)),
        "0.0");

    public static ConnectType Numeric(int modifier, DecimalMode mode)
    {
        if (modifier < 0 && mode is DecimalMode.Precise or DecimalMode.Number)
            return Variable();

        // The type modifier packs the precision and the scale. The scale is a signed number of eleven bits.
        var precision = (modifier - 4) >> 16;
        var scale = modifier < 0 ? 0 : (((modifier - 4) & 0x7FF) ^ 0x400) - 0x400;
        return Fixed(scale, mode, ("connect.decimal.precision", $"{precision}"));
    }

    /// <summary>
    /// The text has a currency sign and separators that depend on the server's locale. Its digits alone are the amount in the
    /// locale's smallest unit. Only a precise decimal is rounded to <c>moneyDigits</c>.
    /// </summary>
    public static ConnectType Money(int localeDigits, DebeziumSettings settings)
    {
        var plain = Fixed(settings.MoneyDigits, settings.Decimals);
        var isPrecise = settings.Decimals is DecimalMode.Precise or DecimalMode.Number;
        return plain with { Write = Write };

        void Write(ReadOnlySpan<byte> text, ValueOutput output)
        {
            var digits = string.Concat(Encoding.UTF8.GetString(text).Where(char.IsAsciiDigit));
            var units = BigInteger.Parse(digits, CultureInfo.InvariantCulture);
            var scale = isPrecise ? Math.Min(localeDigits, settings.MoneyDigits) : localeDigits;
            var divisor = BigInteger.Pow(10, localeDigits - scale);
            var rounded = (units + (divisor / 2)) / divisor;
            var amount = ConnectDecimalText.Of((text.ContainsAny("-("u8) ? -rounded : rounded, scale));
            if (settings.Decimals == DecimalMode.String)
                output.String(amount);
            else
                plain.Write(Encoding.UTF8.GetBytes(amount), output);
        }
    }

    private static ConnectType Fixed(int scale, DecimalMode mode, params (string, string)[] more) => mode switch
    {
        DecimalMode.Double => Double,
        DecimalMode.String => ConnectType.WithZero(
            DebeziumSchemas.Text,
            Padded("0"u8, scale),
            (text, output) => output.String(IsFinite(text) ? Padded(text, scale) : NameOfNonFinite(text))),
        _ => ConnectType.WithZero(
            new("bytes", ConnectSchema.DecimalName, 1) { Parameters = [("scale", $"{scale}"), .. more] },
            "0",
            (text, output) => WriteFixed(text, scale, mode, output)),
    };

    private static ConnectType Variable()
    {
        var schema = ConnectSchema.Struct(
            "io.debezium.data.VariableScaleDecimal", 1, ("scale", new("int32")), ("value", new("bytes")));
        return ConnectType.Composite(schema with { Doc = "Variable scaled decimal" }, "0", (text, json) =>
        {
            if (!IsFinite(text))
            {
                json.Raw("null"u8);
                return;
            }

            if (ScaleOf(text) > 0)
                text = text.TrimEnd((byte)'0');
            var scale = ScaleOf(text);
            json.Raw("{\"scale\":"u8).Number(scale);
            json.Raw(",\"value\":"u8);
            WriteUnscaled(text, scale, json);
            json.Raw("}"u8);
        });
    }

    private static bool IsFinite(ReadOnlySpan<byte> text) => char.IsAsciiDigit((char)text[^1]);

    private static string NameOfNonFinite(ReadOnlySpan<byte> text) => text[0] switch
    {
        (byte)'N' => "NAN",
        (byte)'-' => "NEGATIVE_INFINITY",
        _ => "POSITIVE_INFINITY",
    };

    private static int ScaleOf(ReadOnlySpan<byte> text)
    {
        var point = text.IndexOf((byte)'.');
        return point >= 0 ? text.Length - point - 1 : 0;
    }

    private static string Padded(ReadOnlySpan<byte> text, int scale)
    {
        var number = Encoding.UTF8.GetString(text);
        var decimals = ScaleOf(text);
        if (decimals >= scale)
            return number;
        var point = decimals == 0 ? "." : "";
        return number + point + new string('0', scale - decimals);
    }

    private static void WriteFixed(ReadOnlySpan<byte> text, int scale, DecimalMode mode, ValueOutput output)
    {
        if (!IsFinite(text))
            output.Null();
        else if (mode == DecimalMode.Number)
            output.Json(Encoding.UTF8.GetBytes(Padded(text, scale)));
        else
            WriteUnscaled(text, scale, output);
    }

    private static void WriteUnscaled(ReadOnlySpan<byte> text, int scale, ValueOutput output)
    {
        var shift = scale - ScaleOf(text);
        if (text.Length > 18 || shift != 0)
        {
            var digits = Encoding.UTF8.GetString(text).Replace(".", "", StringComparison.Ordinal);
            var big = BigInteger.Parse(digits, CultureInfo.InvariantCulture);
            var unscaled = shift >= 0 ? big * BigInteger.Pow(10, shift) : big / BigInteger.Pow(10, -shift);
            output.Bytes(unscaled.ToByteArray(isBigEndian: true));
            return;
        }

        long value = 0;
        foreach (var digit in text)
            value = digit >= '0' ? (value * 10) + (digit - '0') : value;
        value = text[0] == '-' ? -value : value;
        Span<byte> bytes = stackalloc byte[sizeof(long)];
        BinaryPrimitives.WriteInt64BigEndian(bytes, value);

        // Leading bytes that only repeat the sign are left out, but one sign bit must stay.
        var signBits = BitOperations.LeadingZeroCount((ulong)(value < 0 ? ~value : value));
        output.Bytes(bytes[((signBits - 1) / 8)..]);
    }
}
