using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>Finds the fields and headers that flattening copies from the envelope, which may have any name.</summary>
internal static class AddedFields
{
    /// <summary>The place is <c>value</c> or <c>headers</c>, and the origin a path in the envelope, such as <c>source.lsn</c>.</summary>
    public static IEnumerable<(string Place, string Origin, string Name)> Of(DebeziumSettings settings)
    {
        foreach (var field in settings.Flatten?.Fields ?? [])
            yield return Describe("value", field);
        foreach (var field in settings.Flatten?.Headers ?? [])
            yield return Describe("headers", field);
        foreach (var transform in settings.Transforms.Where(transform => transform.Type == "ExtractNewRecordState"))
        {
            foreach (var field in Listed(transform, "add.fields"))
                yield return Describe("value", field);
            foreach (var field in Listed(transform, "add.headers"))
                yield return Describe("headers", field);
        }
    }

    private static IEnumerable<AddedField> Listed(RecordTransform transform, string property)
    {
        var prefix = transform.Properties.GetValueOrDefault($"{property}.prefix", Flattening.DefaultPrefix);
        return transform.Properties.GetValueOrDefault(property, "")
            .Split(',', StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries)
            .Select(field => AddedField.Parse(field, prefix))
            .OfType<AddedField>();
    }

    private static (string, string, string) Describe(string place, AddedField field) =>
        (place, field.Block is null ? field.Field : $"{field.Block}.{field.Field}", field.Name);
}
