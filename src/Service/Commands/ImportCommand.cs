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
            Description = "A connector's JSON or .properties file, or Debezium Server's application.properties.",
        };
        var brokers = new Option<string>("--bootstrap-servers")
        {
            Description = "The Kafka brokers, which a connector's file does not name.",
            HelpName = "HOSTS",
        };
        const string description = "Print the cdc.json that takes over a Debezium connector's slot, publication and topics. "
            + "What became of each property goes to standard error.";
        var command = new Command("debezium", description) { file, brokers };
        command.SetAction(parsed =>
        {
            var connector = Connector.Read(parsed.GetRequiredValue(file));
            Console.WriteLine(DebeziumImport.ToConfig(connector, parsed.GetValue(brokers)));
            foreach (var line in connector.Report())
                Console.Error.WriteLine(TerminalText.Escape(line));
            return ExitCode.Success;
        });
        return new Command("import", "Turn another tool's configuration into a cdc.json.") { command };
    }
}
