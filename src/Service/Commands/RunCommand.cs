using System.CommandLine;
using System.Runtime.InteropServices;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class RunCommand
{
    public static Command Create()
    {
        var untilCaughtUp = new Option<bool>("--until-caught-up")
        {
            Description = "Exit once the sinks have the snapshot, the backfills and every change "
                + "that was committed before the start.",
        };
        var command = new Command("run", "Stream changes to the configured sinks.")
        {
            CommandLine.Config,
            untilCaughtUp,
            CommandLine.TakeOver,
        };
        command.SetAction((parsed, _) => RunAsync(
            parsed.GetRequiredValue(CommandLine.Config), parsed.GetValue(untilCaughtUp), parsed.GetValue(CommandLine.TakeOver)));
        return command;
    }

    private static async Task<int> RunAsync(string configPath, bool untilCaughtUp, bool takesOver)
    {
        NativeHeap.Tune();

        // Setting up the state's serializer takes a fifth of the start-up time, so another core does it in the background.
        _ = Task.Run(WarmUpStateSerializer);

        using var logging = new Logging();
        var config = ConfigFile.Load(configPath, logging.Logger);
        config.Pipeline.TakesOver = takesOver;
        logging.Apply(config.LogLevel, config.LogFormat);

        var showsProgress = StatusLine.IsAvailable && !logging.IsJson;
        var pipeline = new Pipeline(config.Pipeline, logging.Logger)
        {
            Progress = showsProgress ? new ProgressBar(logging.Status, logging.Logger).Report : null,
        };
        try
        {
            using var stop = new StopSignals(PosixSignal.SIGQUIT);
            using var host = ServiceHost.IsNeeded(config.Listen)
                ? await ServiceHost.StartAsync(config.Listen, pipeline.Monitor, logging)
                : null;
            await (untilCaughtUp ? pipeline.RunUntilCaughtUpAsync(stop.Token) : pipeline.RunAsync(stop.Token));
            await (host?.StopAsync() ?? Task.CompletedTask);
            return ExitCode.Success;
        }
        catch (CdcException e) when (logging.IsJson)
        {
            // The error goes through the logger, so that a JSON log does not end with a line of plain text.
            logging.Logger.Problem(e.Message);
            return ExitCode.Of(e.Kind);
        }
    }

    /// <summary>Reads each of these properties once, which makes the serializer build the metadata of that type.</summary>
    private static void WarmUpStateSerializer()
    {
        _ = StateJson.Default.SavedState;
        _ = StateJson.Default.SavedBackfillState;
        _ = StateJson.Default.SavedCatalog;
        _ = StateJson.Default.SavedPatch;
    }
}
