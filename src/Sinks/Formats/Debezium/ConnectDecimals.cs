using System.Buffers.Binary;
using System.Globalization;
using System.Numerics;
using System.Text;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary><c>numeric</c> and <c>money</c>. A precise decimal is its unscaled integer, in two's complement with the high byte first.</summary>
internal static class ConnectDecimals
{
    private const string DecimalName = "org.apache.kafka.connect.data.Decimal";

    public static ConnectType Double { get; } = new(new("double"), (text, json) => json.Real(double.Parse(text, CultureInfo.InvariantCulture)), "0.0");

    public static ConnectType Numeric(int modifier, DecimalMode mode)
    {
        // The scale is a signed number of eleven bits.
        var (precision, scale) = ((modifier - 4) >> 16, (((modifier - 4) & 0x7FF) ^ 0x400) - 0x400);
        return modifier < 0 && mode is DecimalMode.Precise or DecimalMode.Number ? Variable() : Fixed(modifier < 0 ? 0 : scale, mode, ("connect.decimal.precision", $"{precision}"));
    }

    /// <summary>The text has a currency sign and separators by the server's locale. Its digits are the unscaled number.</summary>
    public static ConnectType Money(DebeziumSettings settings)
    {
        var plain = Fixed(settings.MoneyDigits, settings.Decimals);
        return plain with
        {
            Write = (text, json) =>
            {
                var digits = string.Concat(Encoding.UTF8.GetString(text).Where(char.IsAsciiDigit)).PadLeft(settings.MoneyDigits + 1, '0');
                plain.Write(Encoding.UTF8.GetBytes((text.ContainsAny("-("u8) ? "-" : "") + digits.Insert(digits.Length - settings.MoneyDigits, ".").TrimEnd('.')), json);
            },
        };
    }

    private static ConnectType Fixed(int scale, DecimalMode mode, params (string, string)[] more) => mode switch
    {
        DecimalMode.Double => Double,
        DecimalMode.String => ConnectType.WithZero(DebeziumSchemas.Text, Padded("0"u8, scale), (text, json) => json.String(
            IsFinite(text) ? Padded(text, scale) : text[0] == 'N' ? "NAN" : text[0] == '-' ? "NEGATIVE_INFINITY" : "POSITIVE_INFINITY")),
        _ => ConnectType.WithZero(new("bytes", DecimalName, 1) { Parameters = [("scale", $"{scale}"), .. more] }, "0", (text, json) =>
        {
            if (!IsFinite(text))
                json.Raw("null"u8);
            else if (mode == DecimalMode.Number)
                json.Raw(Padded(text, scale));
            else
                WriteUnscaled(text, scale, json);
        }),
    };

    private static ConnectType Variable() => ConnectType.WithZero(
        ConnectSchema.Struct("io.debezium.data.VariableScaleDecimal", 1, ("scale", new("int32")), ("value", new("bytes"))) with { Doc = "Variable scaled decimal" }, "0", (text, json) =>
        {
            if (!IsFinite(text))
            {
                json.Raw("null"u8);
                return;
            }

            text = ScaleOf(text) > 0 ? text.TrimEnd((byte)'0') : text;
            json.Raw("{\"scale\":"u8).Number(ScaleOf(text)).Raw(",\"value\":"u8);
            WriteUnscaled(text, ScaleOf(text), json);
            json.Raw("}"u8);
        });

    private static bool IsFinite(ReadOnlySpan<byte> text) => char.IsAsciiDigit((char)text[^1]);

    private static int ScaleOf(ReadOnlySpan<byte> text) => text.IndexOf((byte)'.') is >= 0 and var point ? text.Length - point - 1 : 0;

    private static string Padded(ReadOnlySpan<byte> text, int scale) =>
        Encoding.UTF8.GetString(text) + (ScaleOf(text) >= scale ? "" : (ScaleOf(text) == 0 ? "." : "") + new string('0', scale - ScaleOf(text)));

    private static void WriteUnscaled(ReadOnlySpan<byte> text, int scale, ConnectJson json)
    {
        var shift = scale - ScaleOf(text);
        if (text.Length > 18 || shift != 0)
        {
            var big = BigInteger.Parse(Encoding.UTF8.GetString(text).Replace(".", "", StringComparison.Ordinal), CultureInfo.InvariantCulture);
            json.Bytes((shift >= 0 ? big * BigInteger.Pow(10, shift) : big / BigInteger.Pow(10, -shift)).ToByteArray(isBigEndian: true));
            return;
        }

        long value = 0;
        foreach (var digit in text)
            value = digit >= '0' ? (value * 10) + (digit - '0') : value;
        value = text[0] == '-' ? -value : value;
        Span<byte> bytes = stackalloc byte[sizeof(long)];
        BinaryPrimitives.WriteInt64BigEndian(bytes, value);
        json.Bytes(bytes[((BitOperations.LeadingZeroCount((ulong)(value < 0 ? ~value : value)) - 1) / 8)..]);
    }
}
