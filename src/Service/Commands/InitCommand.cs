using System.CommandLine;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Sinks.Formats;

namespace CdcService.Commands;

internal static class InitCommand
{
    public static Command Create()
    {
        var connection = new Argument<string>("CONNECTION")
        {
            Description = "Such as postgres://user@host/database. Without it, the file refers to ${DATABASE_URL}.",
            Arity = ArgumentArity.ZeroOrOne,
        };
        var force = new Option<bool>("--force") { Description = "Replace a file that is there." };
        var command = new Command("init", "Write a commented configuration file, with no password in it.")
        {
            connection,
            CommandLine.Tables,
            force,
            CommandLine.Config,
        };
        command.SetAction(async (parsed, _) =>
        {
            var path = parsed.GetRequiredValue(CommandLine.Config);
            var given = parsed.GetValue(connection);
            var tables = parsed.GetValue(CommandLine.Tables) is [_, ..] named ? named : ["public.*"];
            Check(given, tables);

            var (text, hadPassword) = given is null ? (null, false) : ConnectionText.WithoutPassword(given);
            var names = await PipelineNames.ChooseAsync(path, given ?? Environment.GetEnvironmentVariable("DATABASE_URL"));
            var connectionJson = text is null ? "\"${DATABASE_URL}\"" : Quote(text);
            var tablesJson = string.Join(", ", tables.Select(Quote));
            Write(path, Template(names, connectionJson, tablesJson), parsed.GetValue(force));

            var passwordNote = hadPassword ? " The password is not in it: set PGPASSWORD, or put it in ~/.pgpass." : "";
            CommandLine.Say($"Wrote {path}.{SlotNote(names)}{passwordNote} Next: cdc doctor, and then cdc run.");
            return ExitCode.Success;
        });
        return command;
    }

    /// <summary>Throws if the connection or a table pattern cannot be parsed, so that no file is written with it.</summary>
    private static void Check(string? connection, string[] tables)
    {
        if (connection is not null)
            _ = ConnectionText.Parse(connection);
        _ = new TableFilter(tables);
    }

    private static string SlotNote(PipelineNames names)
    {
        if (!names.AreChecked)
            return $" The server was not reached, so cdc doctor must tell whether the slot \"{names.Slot}\" is free.";
        return names.Slot == "cdc" ? "" : $" Its slot and publication are named \"{names.Slot}\".";
    }

    /// <summary>Makes a JSON string in which nothing is taken for a <c>${…}</c> reference when the file is loaded.</summary>
    private static string Quote(string text) => JsonText.Quote(Placeholders.Escape(text));

    private static void Write(string path, string content, bool replaces)
    {
        if (!replaces && Path.Exists(path))
        {
            throw new CdcException(
                CdcErrorKind.Configuration, $"{path} exists. Name another file with --config, or replace it with --force.");
        }

        try
        {
            File.WriteAllText(path, content);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw new CdcException(CdcErrorKind.Failure, $"Cannot write {path}: {e.Message} Name another file with --config.", e);
        }
    }

    private static string Template(PipelineNames names, string connection, string tables) => $$"""
        {
          // It tells this pipeline from others on the same database. Give a copy of this file its own name, slot and publication.
          "name": {{(names.Pipeline is null ? "null" : Quote(names.Pipeline))}},

          "source": {
            // The password comes from PGPASSWORD or ~/.pgpass. Any setting can also hold ${NAME} or ${file:PATH}.
            "connection": {{connection}},
            // A star matches any characters, and a pattern that starts with ! leaves tables out.
            "tables": [{{tables}}],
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
            // { "name": "events", "type": "kafka", "bootstrapServers": "localhost:9092" },
            // { "name": "trail", "type": "audit", "directory": "audit", "erasable": true },
            // { "name": "local", "type": "sqlite", "path": "search.db" },
            // { "name": "index", "type": "elasticsearch", "url": "http://localhost:9200" },
            // { "name": "hook", "type": "webhook", "url": "http://localhost:8080/changes" },
            { "name": "copy", "type": "file", "path": {{Quote(names.File)}} }
          ]
        }

        """;
}
