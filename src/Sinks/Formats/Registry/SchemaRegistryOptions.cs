namespace CdcService.Sinks;

/// <summary>How keys or values are written with a schema registry.</summary>
public enum RegistryFormat
{
    /// <summary>Without the registry.</summary>
    None,

    /// <summary>Avro, as Confluent's converter writes it.</summary>
    Avro,

    /// <summary>JSON, with the id of its JSON Schema.</summary>
    JsonSchema,
}

/// <summary>Confluent's ways to name the subject of a schema.</summary>
public enum SubjectStrategy
{
    /// <summary><c>TOPIC-key</c> and <c>TOPIC-value</c>.</summary>
    Topic,

    /// <summary>The record's full name.</summary>
    Record,

    /// <summary><c>TOPIC-</c> and that name.</summary>
    TopicRecord,
}

/// <summary>A schema registry with Confluent's API, and how records use it.</summary>
public sealed class SchemaRegistryOptions
{
    /// <summary>One or more URLs, with commas between.</summary>
    public required string Url { get; set; }

    /// <summary>How keys are written.</summary>
    public RegistryFormat Keys { get; set; } = RegistryFormat.Avro;

    /// <summary>How values are written.</summary>
    public RegistryFormat Values { get; set; } = RegistryFormat.Avro;

    /// <summary>How a key's subject is named.</summary>
    public SubjectStrategy KeySubject { get; set; }

    /// <summary>How a value's subject is named.</summary>
    public SubjectStrategy ValueSubject { get; set; }

    /// <summary>Whether a new schema is registered. If not, it must be there already.</summary>
    public bool AutoRegister { get; set; } = true;

    /// <summary>The converter's <c>connect.meta.data</c>, for Debezium's format in Avro.</summary>
    public bool ConnectMetadata { get; set; } = true;

    /// <summary>The converter's <c>scrub.invalid.names</c>.</summary>
    public bool ScrubNames { get; set; }

    /// <summary>The user for basic authentication.</summary>
    public string? Username { get; set; }

    /// <summary>The password for basic authentication.</summary>
    public string? Password { get; set; }

    /// <summary>A token for bearer authentication.</summary>
    public string? BearerToken { get; set; }

    /// <summary>A PEM file with the authority to trust instead of the system's.</summary>
    public string? CaCertificate { get; set; }

    /// <summary>A PKCS #12 file with the client's certificate and key.</summary>
    public string? ClientCertificate { get; set; }

    /// <summary>That file's password.</summary>
    public string? ClientCertificatePassword { get; set; }
}
