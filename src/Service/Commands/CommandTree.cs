using System.CommandLine;
using CdcService.Commands.Audit;
using CdcService.Commands.Completion;
using CdcService.Commands.Init;

namespace CdcService.Commands;

/// <summary>All commands, in the order in which the help lists them.</summary>
internal static class CommandTree
{
    public static RootCommand Create() => new("Change data capture for PostgreSQL.")
    {
        TailCommand.Create(),
        InitCommand.Create(),
        CheckCommand.Create(),
        DoctorCommand.Create(),
        RunCommand.Create(),
        StatusCommand.Create(),
        BackfillCommand.Create(),
        DocumentsCommand.Create(),
        VerifyCommand.Create(),
        AuditCommand.Create(),
        SearchCommand.Create(),
        ReindexCommand.Create(),
        ReplayCommand.Create(),
        ImportCommand.Create(),
        DebeziumCommand.Create(),
        PluginsCommand.Create(),
        ResyncCommand.Create(),
        ResetCommand.Create(),
        TeardownCommand.Create(),
        CompletionCommand.Create(),
    };
}
