using System.Globalization;
using System.Text;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>Debezium's ways to make a name legal in Avro.</summary>
internal static class NameAdjuster
{
    /// <summary>A schema's name may have dots, and a field's may not.</summary>
    public static string Adjust(this NameMode mode, string name, bool isField)
    {
        if (mode == NameMode.None)
            return name;
        var adjusted = new StringBuilder();
        foreach (var (index, c) in name.Index())
        {
            var isLetter = char.IsAsciiLetter(c) || (c == '_' && mode == NameMode.Avro);
            if (isLetter || (index > 0 && (char.IsAsciiDigit(c) || (c == '.' && !isField))))
                adjusted.Append(c);
            else if (mode == NameMode.AvroUnicode)
                adjusted.Append(CultureInfo.InvariantCulture, $"_u{(c <= 0xFF ? "00" : "")}{(int)c:x}");
            else
                adjusted.Append(char.IsAsciiDigit(c) ? $"_{c}" : "_");
        }

        return adjusted.ToString();
    }
}
