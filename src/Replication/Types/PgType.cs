namespace CdcService.Replication.Types;

/// <summary>
/// Turns the text form of one type into the JSON that <c>to_json</c> gives. That text form is known, because every
/// connection fixes the session settings that affect it.
/// </summary>
internal abstract class PgType
{
    public static PgType Text { get; } = new TextType();

    public static PgType Json { get; } = new JsonType();

    /// <summary>
    /// Finds the converter for a built-in type that <c>to_json</c> does not write as quoted text. Returns null for any other.
    /// </summary>
    public static PgType? BuiltIn(string name) => name switch
    {
        "bool" => new BooleanType(),
        "int2" or "int4" or "float4" or "float8" => new NumberType(isBig: false),
        "int8" or "numeric" => new NumberType(isBig: true),
        "timestamp" => new TimestampType(hasZone: false),
        "timestamptz" => new TimestampType(hasZone: true),
        "json" or "jsonb" => Json,
        "int2vector" => new VectorType(new NumberType(isBig: false)),
        "oidvector" => new VectorType(Text),
        _ => null,
    };

    /// <summary>
    /// Chooses the converter for a type of which only the name is known. A type that is neither built in nor hstore is
    /// written as its text.
    /// </summary>
    public static PgType Named(string? schema, string? name) => name switch
    {
        "hstore" => new HstoreType(),
        ['_', .. var element] when schema == "pg_catalog" => new ArrayType(BuiltIn(element) ?? Text, element == "box" ? ';' : ','),
        not null when schema == "pg_catalog" => BuiltIn(name) ?? Text,
        _ => Text,
    };

    /// <exception cref="FormatException">The text is not what the server writes for this type.</exception>
    public abstract void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text);

    private sealed class TextType : PgType
    {
        public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text) => json.WriteString(text);
    }

    private sealed class BooleanType : PgType
    {
        public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text) =>
            json.Write(text is [(byte)'t'] ? "true"u8 : "false"u8);
    }

    private sealed class NumberType(bool isBig) : PgType
    {
        public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
        {
            // JSON has no number for NaN or the infinities, so they are quoted. Only they do not end in a digit.
            if (text is [.., >= (byte)'0' and <= (byte)'9'] && !(isBig && json.BigNumbersAsStrings))
                json.Write(text);
            else
                json.WriteString(text);
        }
    }

    /// <summary><c>2026-01-05 09:30:00+00 BC</c> becomes <c>"2026-01-05T09:30:00+00:00 BC"</c>.</summary>
    private sealed class TimestampType(bool hasZone) : PgType
    {
        public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
        {
            var space = text.IndexOf((byte)' ');
            if (space < 0)
            {
                json.WriteString(text);
                return;
            }

            var time = text[(space + 1)..];
            var era = time.EndsWith(" BC"u8) ? 3 : 0;
            json.Write('"');
            json.Write(text[..space]);
            json.Write('T');
            json.Write(time[..^era]);
            if (hasZone)
                json.Write(":00"u8);
            json.Write(time[^era..]);
            json.Write('"');
        }
    }

    private sealed class JsonType : PgType
    {
        public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
        {
            // An event must be one line. In valid JSON a raw line break can only be white space, so a space can replace it.
            while (text.IndexOfAny((byte)'\n', (byte)'\r') is >= 0 and var index)
            {
                json.Write(text[..index]);
                json.Write(' ');
                text = text[(index + 1)..];
            }

            json.Write(text);
        }
    }

    /// <summary><c>int2vector</c> and <c>oidvector</c> are arrays whose text has spaces and no braces.</summary>
    private sealed class VectorType(PgType element) : PgType
    {
        public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
        {
            var first = true;
            json.Write('[');
            foreach (var range in text.Split((byte)' '))
            {
                if (text[range].IsEmpty)
                    continue;
                json.Separate(ref first);
                element.WriteJson(ref json, text[range]);
            }

            json.Write(']');
        }
    }
}
