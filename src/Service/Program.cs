using System.CommandLine;
using CdcService.Commands;

var root = new RootCommand("Change data capture for PostgreSQL.")
{
    RunCommand.Create(),
    BackfillCommand.Create(),
    VerifyCommand.Create(),
    AuditCommand.Create(),
    SearchCommand.Create(),
    ReplayCommand.Create(),
    ResetCommand.Create(),
};
return await CommandLine.RunAsync(root, args);
