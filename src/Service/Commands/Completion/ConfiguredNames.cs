using System.CommandLine.Completions;
using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Commands.Completion;

/// <summary>
/// Offers names from the configuration as they are written there. The file may be a stranger's, so pressing Tab must run none of
/// its commands or plugins, and must put nothing on the command line that a shell would act on.
/// </summary>
internal static class ConfiguredNames
{
    public static IEnumerable<CompletionItem> OfSinks(CompletionContext context) => NamesIn("sinks", context);

    public static IEnumerable<CompletionItem> OfDocuments(CompletionContext context) => NamesIn("documents", context);

    private static IEnumerable<CompletionItem> NamesIn(string list, CompletionContext context) =>
        from entry in Read(context)?.Member(list)?.Items ?? []
        let type = entry.Member("type")?.Text
        let name = entry.Member("name")?.Text ?? type
        where name is [not '-', ..] && name.All(c => char.IsLetterOrDigit(c) || c is '.' or '_' or '-')
        select new CompletionItem(name, detail: type);

    /// <summary>Returns null if the configuration cannot be read, since an error would garble the user's command line.</summary>
    private static Node? Read(CompletionContext context)
    {
        var given = context.ParseResult.GetResult(CommandLine.Config)?.Tokens is [.., var last] ? last.Value : null;
        try
        {
            // The shell has not yet expanded a ~ in the path.
            var path = given is null ? ConfigFile.DefaultPath : new Reading(Environment.CurrentDirectory).PathOf(given);
            return ConfigFile.Parse(path, EnvironmentOverrides.Current());
        }
        catch (CdcException)
        {
            return null;
        }
    }
}
