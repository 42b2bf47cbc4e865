using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Notify"/>.</summary>
public sealed class NotifySinkOptions
{
    /// <summary>The database to notify in, written as <see cref="SourceOptions.Connection"/> is. It may be the source.</summary>
    public required string Connection { get; set; }

    /// <summary>The channel of a table's changes, in which <c>{schema}</c> and <c>{table}</c> are replaced.</summary>
    public string Channel { get; set; } = "{table}_changes";

    /// <summary>The channel of logical messages.</summary>
    public string MessageChannel { get; set; } = "cdc_messages";

    /// <summary>The payloads' format.</summary>
    public ChangeFormat Format { get; set; } = new JsonFormat();
}
