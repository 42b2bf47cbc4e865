using System.CommandLine;
using CdcService.Configuration;
using CdcService.Plugins;

namespace CdcService.Commands;

internal static class PluginsCommand
{
    public static Command Create()
    {
        var command = new Command("plugins", "List the types of sink: those built in, and those of the configured plugins.")
        {
            CommandLine.Config,
            CommandLine.Json,
        };
        command.SetAction(parsed =>
        {
            var path = parsed.GetRequiredValue(CommandLine.Config);

            // The built-in types can be listed without any configuration.
            var hasNoConfiguration = path == ConfigFile.DefaultPath && !File.Exists(path) && EnvironmentOverrides.Current() is [];
            var plugins = hasNoConfiguration ? [] : ConfigFile.LoadPlugins(path);
            foreach (var (id, version, description, origin, _) in PluginLoader.BuiltIn.Concat(plugins))
            {
                if (!parsed.GetValue(CommandLine.Json))
                {
                    CommandLine.Say($"{id,-14} {version,-8} {description} ({origin})");
                    continue;
                }

                JsonLine.Print(json =>
                {
                    json.WriteString("id", id);
                    json.WriteString("version", version);
                    json.WriteString("description", description);
                    json.WriteString("origin", origin);
                });
            }

            return ExitCode.Success;
        });
        return command;
    }
}
