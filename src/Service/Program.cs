using System.CommandLine;
using CdcService;
using CdcService.Commands;
using CdcService.Commands.Audit;
using CdcService.Commands.Completion;
using CdcService.Commands.Init;

if (OperatingSystem.IsWindows())
    WindowsConsole.Prepare();

var root = new RootCommand("Change data capture for PostgreSQL.")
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
if (args is [Completer.Verb, ['=', .. var current], .. var before])
    return Completer.Answer(root, current, before, Console.Out);

Examples.AddTo(root);
return await CommandLine.RunAsync(root, args);
