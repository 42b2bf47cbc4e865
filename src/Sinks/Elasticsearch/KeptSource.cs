using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>How the <c>_source</c> that an index gives back differs from the document that was sent.</summary>
internal sealed class KeptSource
{
    public KeptSource(Table table, StoredIndex stored, string? pipeline)
    {
        var source = stored.Mappings["_source"] as JsonObject;
        var includes = source.Texts("includes");
        var excludes = source.Texts("excludes");
        IsKept = source.Text("enabled") != "false";
        Pipelines = stored.PipelinesWith(pipeline);
        Omitted = [.. table.Columns.Where(IsOmitted).Select(column => column.Name)];

        // The server may build the source anew from the indexed values, of all fields or of the vectors.
        var isDerived = (source.Text("mode") ?? stored.Settings.Text("index.mapping.source.mode")) == "synthetic"
            || stored.Settings.Text("index.derived_source.enabled") == "true"
            || table.Columns.Any(column => TypeOf(column) == "knn_vector");
        IsExact = IsKept && !isDerived && Omitted.Count + Pipelines.Count + includes.Count + excludes.Count == 0;

        string? TypeOf(Column column) => stored.Mappings.Field(column.Name)?.FieldType();

        bool IsOmitted(Column column)
        {
            var isObject = FieldTypes.KindOf(column.DataType) is FieldKind.Free or FieldKind.Member;
            var isIncluded = includes.Count == 0 || includes.Exists(pattern => MappingJson.Matches(pattern, column.Name));
            var isExcluded = excludes.Exists(pattern => MappingJson.Matches(pattern, column.Name));
            var losesMember = isObject && excludes.Exists(pattern => MappingJson.Matches(pattern.Split('.')[0], column.Name));

            // Elasticsearch 9 leaves vectors out of the source by default.
            return !isIncluded || isExcluded || losesMember || TypeOf(column) is "dense_vector" or "sparse_vector";
        }
    }

    /// <summary>Whether the index has a source at all.</summary>
    public bool IsKept { get; }

    /// <summary>Whether it comes back byte for byte, so that an unchanged value can be taken from it.</summary>
    public bool IsExact { get; }

    /// <summary>The columns that the mapping leaves out of it, wholly or in part.</summary>
    public HashSet<string> Omitted { get; }

    /// <summary>The ingest pipelines that rewrite it.</summary>
    public List<string> Pipelines { get; }
}
