using System.CommandLine;
using CdcService.Import;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class ImportCommand
{
    public static Command Create()
    {
        var file = new Argument<string>("FILE")
        {
            Description = "A connector's JSON, properties or YAML, a script that posts it with curl, or the URL of a running Connect.",
        };
        var brokers = new Option<string>("--bootstrap-servers")
        {
            Description = "The Kafka brokers, which a connector's file does not name.",
            HelpName = "HOSTS",
        };
        var worker = new Option<string>("--worker")
        {
            Description = "The Connect worker's properties, for the brokers, their login and the converters.",
            HelpName = "FILE",
        };
        var name = new Option<string>("--connector")
        {
            Description = "The connector to import, if the input has several.",
            HelpName = "NAME",
        };
        const string description = "Print the cdc.json that takes over a Debezium connector's slot, publication and topics. "
            + "A report on each property goes to standard error.";
        var command = new Command("debezium", description) { file, brokers, worker, name };
        command.SetAction(async (parsed, _) =>
        {
            var connector = await ConnectorFile.ReadAsync(parsed.GetRequiredValue(file), parsed.GetValue(name));
            if (parsed.GetValue(worker) is { } path)
                WorkerFile.AddTo(connector, path);
            Console.WriteLine(DebeziumImport.ToConfig(connector, parsed.GetValue(brokers)));
            foreach (var line in connector.Report())
                Console.Error.WriteLine(TerminalText.Escape(line));
            var isSettled = connector.Outcomes.TrueForAll(outcome => outcome.Fate != Connector.Unsettled);
            return isSettled ? ExitCode.Success : ExitCode.Failure;
        });
        return new Command("import", "Turn another tool's configuration into a cdc.json.") { command };
    }
}
