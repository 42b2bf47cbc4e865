using CdcService;
using CdcService.Commands;
using CdcService.Commands.Completion;

if (OperatingSystem.IsWindows())
    WindowsConsole.Prepare();

var root = CommandTree.Create();
if (args is [Completer.Verb, ['=', .. var current], .. var before])
    return Completer.Answer(root, current, before, Console.Out);

Examples.AddTo(root);
return await CommandLine.RunAsync(root, args);
