namespace CdcService.Replication.Types;

/// <summary><c>{{1,NULL},{3,4}}</c> becomes <c>[[1,null],[3,4]]</c>. Lower bounds are dropped, as <c>to_json</c> drops them.</summary>
internal sealed class ArrayType(PgType element, char delimiter) : PgType
{
    private const int MostDimensions = 6;

    public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
    {
        var reader = Open(text);
        WriteDimension(ref json, ref reader, 1);
        reader.ExpectEnd();
        reader.Dispose();
    }

    /// <summary>Reads a one-dimensional array.</summary>
    public T?[] Read<T>(ReadOnlySpan<byte> text)
    {
        var items = new List<T?>();
        var reader = Open(text);
        reader.Expect('{');
        while (!reader.Skip('}'))
        {
            if (items.Count > 0)
                reader.Expect(delimiter);
            var item = Element(ref reader, out var isNull);
            items.Add(ValueReaders.Read<T>(element, item, isNull));
        }

        reader.Dispose();
        return [.. items];
    }

    private static LiteralReader Open(ReadOnlySpan<byte> text)
    {
        var reader = new LiteralReader(text, "array");

        // An array whose lower bounds are not 1 starts with its bounds, as in [0:1]={7,8}. They are skipped.
        if (reader.Sees('['))
            reader.Bare('{', '{');
        return reader;
    }

    private void WriteDimension(ref JsonWriter json, ref LiteralReader reader, int dimension)
    {
        reader.Expect('{');
        json.Write('[');
        var first = true;
        while (!reader.Skip('}'))
        {
            if (!first)
                reader.Expect(delimiter);
            json.Separate(ref first);
            if (reader.Sees('{') && dimension < MostDimensions)
            {
                WriteDimension(ref json, ref reader, dimension + 1);
                continue;
            }

            var item = Element(ref reader, out var isNull);
            if (isNull)
                json.Write("null"u8);
            else
                element.WriteJson(ref json, item);
        }

        json.Write(']');
    }

    private ReadOnlySpan<byte> Element(scoped ref LiteralReader reader, out bool isNull)
    {
        isNull = false;
        if (reader.Sees('"'))
            return reader.Quoted();
        if (reader.Sees('{'))
            throw reader.Malformed("an element");

        var item = reader.Bare(delimiter, '}');
        if (item.IsEmpty)
            throw reader.Malformed("an element");
        isNull = item.SequenceEqual("NULL"u8);
        return item;
    }
}
