using System.CommandLine;
using CdcService.Commands;

var root = new RootCommand("Change data capture for PostgreSQL.") { RunCommand.Create() };
return await CommandLine.RunAsync(root, args);
