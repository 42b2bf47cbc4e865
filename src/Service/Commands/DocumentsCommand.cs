using System.CommandLine;
using CdcService.Commands.Completion;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class DocumentsCommand
{
    public static Command Create()
    {
        var name = new Argument<string>("NAME") { Description = "The document's name in the configuration.", HelpName = "NAME" };
        name.CompletionSources.Add(ConfiguredNames.OfDocuments);
        var key = new Argument<string[]>("KEY")
        {
            Description = "The key of the document's row: one value for each key column.",
            Arity = ArgumentArity.OneOrMore,
        };
        var show = new Command("show", "Print one joined document, built from the current rows.") { name, key };
        show.SetAction(async (parsed, options, logger) =>
        {
            var admin = new PipelineAdmin(options, logger);
            var json = await admin.RenderDocumentAsync(parsed.GetRequiredValue(name), parsed.GetRequiredValue(key))
                ?? throw new CdcException(CdcErrorKind.Failure, "There is no such document: no row has that key and meets its where.");
            CommandLine.Say(json);
            return ExitCode.Success;
        });
        return new Command("documents", "Look at the documents that are joined from several tables.") { show };
    }
}
