using System.CommandLine;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Telemetry;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;
using Microsoft.Extensions.Logging;
using Serilog;

namespace CdcService.Commands;

internal static class RunCommand
{
    public static Command Create()
    {
        var untilCaughtUp = new Option<bool>("--until-caught-up") { Description = "Exit once the snapshot, the backfills and all that was committed before the start are delivered and confirmed." };
        var command = new Command("run", "Stream changes to the configured sinks.") { CommandLine.Config, untilCaughtUp };
        command.SetAction((parsed, _) => RunAsync(parsed.GetRequiredValue(CommandLine.Config), parsed.GetValue(untilCaughtUp)));
        return command;
    }

    private static async Task<int> RunAsync(string configPath, bool untilCaughtUp)
    {
        using var status = new StatusLine();
        var builder = Host.CreateEmptyApplicationBuilder(new HostApplicationBuilderSettings { ContentRootPath = AppContext.BaseDirectory });
        builder.Services.Configure<ConsoleLifetimeOptions>(lifetime => lifetime.SuppressStatusMessages = true);
        builder.Services.AddSerilog(Logging.Create(status), dispose: true);
        using var host = builder.Build();
        var logger = host.Services.GetRequiredService<ILoggerFactory>().CreateLogger("cdc");
        var pipeline = new Pipeline(ConfigFile.Load(configPath, logger), logger) { Progress = StatusLine.IsAvailable ? new ProgressBar(status, logger).Report : null };

        // The host turns SIGTERM and Ctrl-C into this token.
        var stopping = host.Services.GetRequiredService<IHostApplicationLifetime>().ApplicationStopping;
        await host.StartAsync();
        await (untilCaughtUp ? pipeline.RunUntilCaughtUpAsync(stopping) : pipeline.RunAsync(stopping));
        await host.StopAsync();
        return ExitCode.Success;
    }
}
