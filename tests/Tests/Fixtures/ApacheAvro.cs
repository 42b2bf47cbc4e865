using System.Buffers.Binary;
using System.Text.Json;
using System.Text.Json.Nodes;

namespace CdcService.Tests;

/// <summary>Decodes records with Apache's own Avro library for Python, which shares no code with cdc.</summary>
internal static class ApacheAvro
{
    // Logical types are taken out, so that values come back as Connect's JSON has them.
    private const string Script = """
        import base64, io, json, math, sys, warnings
        warnings.simplefilter("ignore")
        import avro.io, avro.schema
        def plain(v):
            if isinstance(v, dict): return {k: plain(x) for k, x in v.items()}
            if isinstance(v, list): return [plain(x) for x in v]
            if isinstance(v, float) and not math.isfinite(v): return json.dumps(v)
            return base64.b64encode(v).decode() if isinstance(v, bytes) else v
        readers = {}
        for schema, body in json.load(open(sys.argv[1])):
            if schema not in readers:
                readers[schema] = avro.io.DatumReader(avro.schema.parse(schema.replace('"logicalType"', '"was"')))
            data = io.BytesIO(base64.b64decode(body))
            print(json.dumps(plain(readers[schema].read(avro.io.BinaryDecoder(data)))))
            assert not data.read(), "bytes are left over"
        """;

    /// <summary>Each record has Confluent's framing: a zero, the id of its schema, and the body.</summary>
    public static async Task<List<JsonNode?>> ReadAsync(IEnumerable<byte[]> records, Func<int, string> schemaOf)
    {
        using var directory = new TempDirectory();
        var input = records.Select(record =>
        {
            Assert.Equal(0, record[0]);
            return new[] { schemaOf(BinaryPrimitives.ReadInt32BigEndian(record.AsSpan(1))), Convert.ToBase64String(record[5..]) };
        });
        await File.WriteAllTextAsync(directory["records.json"], JsonSerializer.Serialize(input));
        var python = File.Exists("/usr/bin/python3") ? "/usr/bin/python3" : "python3";
        var output = await ChildProcess.RunAsync(python, ["-c", Script, directory["records.json"]]);
        return [.. output.Split('\n', StringSplitOptions.RemoveEmptyEntries).Select(line => JsonNode.Parse(line))];
    }
}
