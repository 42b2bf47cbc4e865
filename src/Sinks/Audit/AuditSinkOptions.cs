using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Audit"/>. Set <see cref="Directory"/> or <see cref="Connection"/>.</summary>
public sealed class AuditSinkOptions
{
    /// <summary>Where the log's segments are kept.</summary>
    public string? Directory { get; set; }

    /// <summary>The size at which a segment is closed.</summary>
    public long SegmentBytes { get; set; } = 64 * 1024 * 1024;

    /// <summary>A PostgreSQL database to keep the log in instead. It may be the source.</summary>
    public string? Connection { get; set; }

    /// <summary>The table in that database, as <c>schema.table</c>.</summary>
    public string Table { get; set; } = "cdc.audit";

    /// <summary>A secret that makes the chain an HMAC, so that nobody can forge a log without it.</summary>
    public string? Key { get; set; }

    /// <summary>The events' format.</summary>
    public JsonFormat Format { get; set; } = new();

    /// <summary>Whether new records are written so that <c>cdc audit erase</c> can take a row's values out of them.</summary>
    public bool Erasable { get; set; }

    /// <summary>How long records are kept. Null keeps them for ever.</summary>
    public TimeSpan? Retention { get; set; }

    /// <summary>A directory to which pruned records are moved. Without it they are deleted.</summary>
    public string? Archive { get; set; }

    /// <summary>How the log is signed. Null signs nothing.</summary>
    public AuditCheckpointOptions? Checkpoints { get; set; }

    /// <summary>The first mistake, as the setting of cdc.json that has it and a sentence. Null if there is none.</summary>
    internal (string Setting, string Text)? FindProblem()
    {
        if (Key == "")
            return ("key", "An audit sink's key is empty. Set a long random secret, or leave the key out.");
        if ((Directory is null) == (Connection is null))
            return ("directory", "An audit sink needs a directory or a connection, and not both.");
        if (Retention < TimeSpan.FromSeconds(1) || Retention > TimeSpan.FromDays(366_000))
            return ("retention", "The retention must be from one second to 1000 years. To keep all records, leave it out.");
        if (Archive is not null && IsInLog(Archive))
            return ("archive", "The archive must be outside the log's own directory.");
        if (Checkpoints is not { } checkpoints)
            return null;
        if (checkpoints.Interval < TimeSpan.FromMilliseconds(1) || checkpoints.Interval > TimeSpan.FromMilliseconds(int.MaxValue))
            return ("checkpoints", "The interval must be from 1 ms to 24 days.");
        if (checkpoints.File is not null && IsInLog(checkpoints.File))
            return ("checkpoints", "The file of checkpoints must be outside the log's own directory, or it would prove nothing.");
        if (checkpoints.Url is not null && !IsHttp(checkpoints.Url))
            return ("checkpoints", "The url must start with http:// or https://, and have no user in it. Use bearerToken for that.");
        if (checkpoints.BearerToken?.All(c => c is > ' ' and <= '~') == false)
            return ("checkpoints", "The bearerToken may have only printable ASCII characters, and no spaces.");
        return null;

        static bool IsHttp(string text) =>
            Uri.TryCreate(text, UriKind.Absolute, out var url) && url is { Scheme: "http" or "https", UserInfo: "" };
    }

    /// <exception cref="CdcException">The options are wrong.</exception>
    internal void Validate()
    {
        if (FindProblem() is var (_, text))
            throw new CdcException(CdcErrorKind.Configuration, text);
        if (Connection is not null)
            SinkDatabase.Quote(Table);
    }

    /// <summary>Whether a path is the log's directory, or lies below it.</summary>
    internal bool IsInLog(string path)
    {
        if (Directory is null)
            return false;
        var relative = Path.GetRelativePath(Directory, path);
        return !Path.IsPathRooted(relative) && relative.Split(Path.DirectorySeparatorChar)[0] != "..";
    }
}
