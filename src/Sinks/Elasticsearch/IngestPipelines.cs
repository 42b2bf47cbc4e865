using System.Net;
using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>What some ingest pipelines do, as far as their definitions show it and the user may read them.</summary>
internal sealed partial class IngestPipelines
{
    private readonly HashSet<string> _seen = [];

    /// <summary>The pipelines that do not exist.</summary>
    public List<string> Missing { get; } = [];

    /// <summary>The top-level fields that a processor sets, changes or removes.</summary>
    public HashSet<string> Altered { get; } = [];

    public static async Task<IngestPipelines> ReadAsync(SearchClient client, IEnumerable<string> names, CancellationToken cancellationToken)
    {
        var pipelines = new IngestPipelines();
        var left = new Queue<string>(names);
        while (left.TryDequeue(out var name))
        {
            if (!pipelines._seen.Add(name))
                continue;
            try
            {
                var answer = await client.TryGetAsync($"_ingest/pipeline/{Uri.EscapeDataString(name)}", cancellationToken);
                pipelines.Note(answer?[name]?["processors"] as JsonArray ?? [], left);
            }
            catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.NotFound)
            {
                pipelines.Missing.Add(name);
            }
        }

        return pipelines;
    }

    private void Note(JsonArray processors, Queue<string> called)
    {
        foreach (var (type, body) in processors.OfType<JsonObject>().SelectMany(processor => processor))
        {
            var processor = body as JsonObject;
            if (type == "pipeline" && processor.Text("name") is { } name && !name.Contains("{{", StringComparison.Ordinal))
                called.Enqueue(name);

            // With a target, a processor only reads its field. So do the processors that have a default target.
            var targets = processor.Texts("target_field");
            var onlyReads = targets.Count > 0 || type is "grok" or "dissect" or "date" or "geoip" or "user_agent" or "kv" or "csv";
            var changed = type == "rename" || !onlyReads ? processor.Texts("field") : [];
            var scripted = ScriptedField().Matches(processor.Text("source") ?? "").Select(match => match.Groups["name"].Value);
            Altered.UnionWith(targets.Concat(changed).Concat(scripted).Select(path => path.Split('.')[0]));
        }
    }

    // An assignment such as ctx.name = … or ctx['name'] += …, or a call of ctx.remove('name').
    [GeneratedRegex("""ctx(?:\.(?<name>\w+)|\[['"](?<name>[^'"]+)['"]\])[\w.]*\s*[-+*/]?=(?!=)|ctx\.remove\(['"](?<name>[^'"]+)""")]
    private static partial Regex ScriptedField();
}
