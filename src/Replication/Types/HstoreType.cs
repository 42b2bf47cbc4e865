namespace CdcService.Replication.Types;

/// <summary><c>"k"=>NULL, "a b"=>"c"</c> becomes an object of strings and nulls.</summary>
internal sealed class HstoreType : PgType
{
    public override void WriteJson(ref JsonWriter json, ReadOnlySpan<byte> text)
    {
        var reader = new LiteralReader(text, "hstore");
        var first = true;
        json.Write('{');
        while (!reader.AtEnd)
        {
            if (!first)
            {
                reader.Expect(',');
                reader.Expect(' ');
            }

            json.Separate(ref first);
            json.WriteString(reader.Quoted());
            reader.Expect('=');
            reader.Expect('>');
            json.Write(':');
            if (reader.Sees('"'))
                json.WriteString(reader.Quoted());
            else if (reader.Bare(',', ',').SequenceEqual("NULL"u8))
                json.Write("null"u8);
            else
                throw reader.Malformed("a quoted value or NULL");
        }

        reader.Dispose();
        json.Write('}');
    }
}
