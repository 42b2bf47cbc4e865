namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Meilisearch"/>.</summary>
public sealed class MeilisearchSinkOptions
{
    /// <summary>The server, such as <c>https://search.example:7700</c>. It may have a path.</summary>
    public required string Url { get; set; }

    /// <summary>A table's index, in which <c>{schema}</c> and <c>{table}</c> are replaced. No two tables may share one.</summary>
    public string Index { get; set; } = "{schema}-{table}";

    /// <summary>The index that has the sink's bookmark. Several sinks may share it.</summary>
    public string BookmarkIndex { get; set; } = "cdc_bookmarks";

    /// <summary>An API key, or the master key.</summary>
    public string? ApiKey { get; set; }

    /// <summary>A PEM file with the authorities to trust instead of the system's.</summary>
    public string? CaCertificate { get; set; }

    /// <summary>A PKCS #12 file with the client's certificate and key.</summary>
    public string? ClientCertificate { get; set; }

    /// <summary>That file's password.</summary>
    public string? ClientCertificatePassword { get; set; }

    /// <summary>How long one request may take. The wait for a queued task has no limit.</summary>
    public TimeSpan Timeout { get; set; } = TimeSpan.FromMinutes(2);

    /// <summary>How many batches may wait in the server's task queue.</summary>
    public int Concurrency { get; set; } = 16;

    /// <summary>The largest request that the server takes, in bytes. A larger document is refused without being sent.</summary>
    public long MaxPayload { get; set; } = 95 * 1024 * 1024;

    /// <summary>Whether a number with more digits than the server keeps is rounded. If not, it is stored as a string.</summary>
    public bool RoundNumbers { get; set; }

    /// <summary>The indexes' settings. All entries that match a table apply, and a later one wins.</summary>
    public IList<MeilisearchIndexOptions> Indexes { get; } = [];
}
