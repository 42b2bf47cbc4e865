using System.CommandLine;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Telemetry;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;

namespace CdcService.Commands;

internal static class RunCommand
{
    public static Command Create()
    {
        var untilCaughtUp = new Option<bool>("--until-caught-up") { Description = "Exit once the snapshot, the backfills and all that was committed before the start are delivered and confirmed." };
        var command = new Command("run", "Stream changes to the configured sinks.") { CommandLine.Config, untilCaughtUp, CommandLine.TakeOver };
        command.SetAction((parsed, _) => RunAsync(parsed.GetRequiredValue(CommandLine.Config), parsed.GetValue(untilCaughtUp), parsed.GetValue(CommandLine.TakeOver)));
        return command;
    }

    private static async Task<int> RunAsync(string configPath, bool untilCaughtUp, bool takesOver)
    {
        NativeHeap.Tune();

        // The state's serializer takes a fifth of the start to set up, which another core can do meanwhile.
        _ = Task.Run(() => (StateJson.Default.SavedState, StateJson.Default.SavedBackfillState, StateJson.Default.SavedCatalog, StateJson.Default.SavedPatch));
        using var logging = new Logging();
        var config = ConfigFile.Load(configPath, logging.Logger);
        config.Pipeline.TakesOver = takesOver;
        logging.Apply(config.LogLevel, config.LogFormat);
        var pipeline = new Pipeline(config.Pipeline, logging.Logger) { Progress = StatusLine.IsAvailable && !logging.IsJson ? new ProgressBar(logging.Status, logging.Logger).Report : null };
        try
        {
            // The host turns SIGTERM and Ctrl-C into this token.
            using var host = await ServiceHost.StartAsync(config.Listen, pipeline.Monitor, logging);
            var stopping = host.Services.GetRequiredService<IHostApplicationLifetime>().ApplicationStopping;
            await (untilCaughtUp ? pipeline.RunUntilCaughtUpAsync(stopping) : pipeline.RunAsync(stopping));
            await host.StopAsync();
            return ExitCode.Success;
        }
        catch (CdcException e) when (logging.IsJson)
        {
            logging.Logger.Problem(e.Message);
            return ExitCode.Of(e.Kind);
        }
    }
}
