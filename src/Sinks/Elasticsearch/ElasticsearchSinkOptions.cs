namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Elasticsearch"/>.</summary>
public sealed class ElasticsearchSinkOptions
{
    /// <summary>The server, such as <c>https://search.example:9200</c>. It may have a path, and a user and password.</summary>
    public required string Url { get; set; }

    /// <summary>A table's index, in which <c>{schema}</c> and <c>{table}</c> are replaced. No two tables may share one.</summary>
    public string Index { get; set; } = "{schema}-{table}";

    /// <summary>The user for basic authentication.</summary>
    public string? Username { get; set; }

    /// <summary>The password for basic authentication.</summary>
    public string? Password { get; set; }

    /// <summary>An API key, in the encoded form that the server gives out.</summary>
    public string? ApiKey { get; set; }

    /// <summary>A PEM file with the authorities to trust instead of the system's.</summary>
    public string? CaCertificate { get; set; }

    /// <summary>How long one request may take.</summary>
    public TimeSpan Timeout { get; set; } = TimeSpan.FromMinutes(2);

    /// <summary>How many bulk requests may be in flight. The writes of one document stay in order.</summary>
    public int Concurrency { get; set; } = 4;

    /// <summary>Mappings, settings, routing and pipelines. All entries that match a table apply, and a later one wins.</summary>
    public IList<ElasticsearchIndexOptions> Indexes { get; } = [];

    /// <summary>Gets each request with its body just before it is sent, and adds headers such as those of an AWS signature.</summary>
    public Action<HttpRequestMessage, ReadOnlyMemory<byte>>? SignRequest { get; set; }
}
