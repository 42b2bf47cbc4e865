using CdcService.Configuration;
using CdcService.Sinks.Formats;

namespace CdcService.Commands.Init;

/// <summary>Makes the text of a new configuration file.</summary>
internal static class StarterFile
{
    /// <summary>The connection of a file for which none was given, as JSON.</summary>
    public const string DefaultConnection = "\"${DATABASE_URL}\"";

    /// <summary>Makes a JSON string in which nothing is taken for a <c>${…}</c> reference when the file is loaded.</summary>
    public static string Quote(string text) => JsonText.Quote(Placeholders.Escape(text));

    /// <param name="names">The pipeline's names.</param>
    /// <param name="connection">The source's connection, as JSON.</param>
    /// <param name="tables">The table patterns.</param>
    /// <param name="sinks">The chosen sinks. Without any, the file gets a file sink, and examples of others in comments.</param>
    public static string Text(PipelineNames names, string connection, string[] tables, List<StarterSink> sinks) => $$"""
        {
          // It tells this pipeline from others on the same database. Give a copy of this file its own name, slot and publication.
          "name": {{(names.Pipeline is null ? "null" : Quote(names.Pipeline))}},

          "source": {
            // The password comes from PGPASSWORD or ~/.pgpass. Any setting can also hold ${NAME} or ${file:PATH}.
            "connection": {{connection}},
            // A star matches any characters, and a pattern that starts with ! leaves tables out.
            "tables": [{{string.Join(", ", tables.Select(Quote))}}],
            // "initial" sends the existing rows first; "never" sends only changes.
            "snapshot": "initial",
            // The first run creates both. A slot keeps WAL until it is read: cdc teardown removes it.
            "slot": {{Quote(names.Slot)}},
            "publication": {{Quote(names.Publication)}}
          },

          // Checkpoints. Relative paths start at this file.
          "state": { "directory": {{Quote(names.StateDirectory)}} },

          // The status page, /metrics and /healthz.
          // "http": { "listen": "127.0.0.1:8686" },

          "sinks": [
        {{(sinks.Count == 0 ? DefaultSinks(names) : string.Join(",\n", sinks.Select(Entry)))}}
          ]
        }

        """;

    /// <summary>Each setting ends with a comma, so that the user can turn any hint on by removing its slashes.</summary>
    public static string Entry(StarterSink sink)
    {
        List<string> lines =
        [
            $"// {sink.Type.Description}",
            "{",
            $"  \"name\": {Quote(sink.Type.Id)},",
            $"  \"type\": {Quote(sink.Type.Id)},",
        ];
        foreach (var setting in sink.Settings)
        {
            lines.Add($"  // {setting.Meaning}");
            lines.Add($"  {(setting.IsComment ? "// " : "")}{Quote(setting.Key)}: {setting.Json},");
        }

        lines.Add("}");
        return string.Join('\n', lines.Select(line => "    " + line));
    }

    private static string DefaultSinks(PipelineNames names) => $$"""
            // { "name": "events", "type": "kafka", "bootstrapServers": "localhost:9092" },
            // { "name": "trail", "type": "audit", "directory": "audit", "erasable": true },
            // { "name": "local", "type": "sqlite", "path": "search.db" },
            // { "name": "index", "type": "elasticsearch", "url": "http://localhost:9200" },
            // { "name": "hook", "type": "webhook", "url": "http://localhost:8080/changes" },
            { "name": "copy", "type": "file", "path": {{Quote(names.OwnPath("changes.jsonl"))}} }
        """;
}
