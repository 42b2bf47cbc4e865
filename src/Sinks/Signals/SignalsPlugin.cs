using CdcService.Replication;
using CdcService.Sinks.Signals;

[assembly: SinkPlugin(
    typeof(SignalsPlugin), "signals", version: "", "Backfills for Debezium's signal table.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Signals;

internal sealed class SignalsPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var table = setup.Settings.RequiredText("table", "Debezium's signal table. source.tables must include it.", "debezium_signal");
        return BuiltInSinks.Signals(setup.Name, table, setup.Pipeline, setup.Logger);
    }
}
