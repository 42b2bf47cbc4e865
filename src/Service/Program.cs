using System.CommandLine;
using CdcService.Commands;
using CdcService.Commands.Audit;

var root = new RootCommand("Change data capture for PostgreSQL.")
{
    TailCommand.Create(),
    InitCommand.Create(),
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
};
Examples.AddTo(root);
return await CommandLine.RunAsync(root, args);
