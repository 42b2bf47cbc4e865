using CdcService.Replication.Connections;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication;

/// <summary>One entry of <c>sinks</c>, as its <see cref="ISinkPlugin"/> sees it.</summary>
public sealed class SinkSetup
{
    private readonly Lazy<ChangeFormat> _format;
    private readonly HashSet<string> _targets;

    internal SinkSetup(
        string name, SettingsSection settings, PipelineOptions pipeline, Func<SinkSetup, ChangeFormat> readFormat, HashSet<string> targets)
    {
        Name = name;
        Settings = settings;
        Pipeline = pipeline;
        _format = new(() => readFormat(this));
        _targets = targets;
    }

    /// <summary>The name to register the sink under.</summary>
    public string Name { get; }

    /// <summary>The entry's keys. Those that every sink has, such as its tables and rules, are applied to the registration later.</summary>
    public SettingsSection Settings { get; }

    /// <summary>Where the changes come from. Do not change it.</summary>
    public SourceOptions Source => Pipeline.Source;

    /// <summary>The whole pipeline's options, for a sink that asks it for backfills. They are complete once the sink is opened.</summary>
    public PipelineOptions Pipeline { get; }

    /// <summary>The name of the source's database.</summary>
    public string Database => ConnectionText.DatabaseOf(Source.Connection);

    /// <summary>Where relative paths start.</summary>
    public string Directory { get; internal init; } = "";

    /// <summary>The format that the entry asks for. Pass it to <see cref="Change.Encode"/>.</summary>
    public ChangeFormat Format => _format.Value;

    /// <summary>The service's log. Keep row data and secrets out of it.</summary>
    public ILogger Logger { get; internal init; } = NullLogger.Instance;

    /// <summary>Signs with the service's AWS credentials, which it finds as AWS's own tools do.</summary>
    public AwsPresigner PresignForAws { get; internal init; } =
        (_, _, _, _) => throw new CdcException(CdcErrorKind.Configuration, "This host has no AWS credentials.");

    /// <summary>Signs a request's headers with the same credentials.</summary>
    public AwsRequestSigner SignForAws { get; internal init; } =
        (_, _, _, _) => throw new CdcException(CdcErrorKind.Configuration, "This host has no AWS credentials.");

    /// <summary>Whether the pipeline has no other sink.</summary>
    public bool IsOnlySink { get; internal init; }

    /// <summary>Reads a text from <see cref="Settings"/>. Returns null if the key has no value.</summary>
    public string? Setting(string key) => Settings.Text(key, meaning: "");

    /// <summary>Claims a destination that two sinks cannot share, such as a file. False if another sink has claimed it.</summary>
    public bool TryClaim(string destination) => _targets.Add(destination);
}
