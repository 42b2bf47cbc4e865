namespace CdcService.Replication.Types;

internal readonly record struct CompositeField(byte[] JsonName, PgType Type);

/// <summary>
/// <c>("1 High St",,7)</c> becomes an object. The text has no field names, so they are taken from the first known layout
/// that has the same number of fields.
/// </summary>
/// <param name="layouts">The layouts that the type is known to have had, the likeliest first.</param>
internal sealed class CompositeType(CompositeField[][] layouts) : PgType
{
    public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
    {
        if (LayoutOf(text) is not { } fields)
        {
            // The value was written under a definition of the type that cdc has no record of. Field names would be a
            // guess, so the exact text is sent instead.
            json.WriteString(text);
            return;
        }

        var reader = new LiteralReader(text, "composite");
        var first = true;
        reader.Expect('(');
        json.Write('{');
        foreach (var field in fields)
        {
            if (!first)
                reader.Expect(',');
            json.Separate(ref first);
            json.Write(field.JsonName);
            if (reader.Sees('"'))
                field.Type.WriteJson(ref json, reader.Quoted());
            else if (reader.Bare(',', ')') is { IsEmpty: false } item)
                field.Type.WriteJson(ref json, item);
            else
                json.Write("null"u8);
        }

        reader.Expect(')');
        reader.ExpectEnd();
        reader.Dispose();
        json.Write('}');
    }

    private CompositeField[]? LayoutOf(ReadOnlySpan<byte> text)
    {
        var count = 1;
        var quoted = false;
        foreach (var character in text)
        {
            if (character == '"')
                quoted = !quoted;
            else if (character == ',' && !quoted)
                count++;
        }

        foreach (var layout in layouts)
        {
            // "()" is one NULL field, or no field at all.
            if (layout.Length == count || (layout.Length == 0 && text.Length == 2))
                return layout;
        }

        return null;
    }
}
