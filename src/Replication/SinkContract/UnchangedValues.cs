namespace CdcService.Replication;

/// <summary>What becomes of a large value that an update left unchanged. One that is fetched from the source may be newer than its event.</summary>
public enum UnchangedValues
{
    /// <summary>It stays <see cref="ValueKind.Unchanged"/>.</summary>
    Omit,

    /// <summary>It is fetched.</summary>
    Fetch,

    /// <summary>It is fetched when the update changes the key, after which a replay could not find it under the old one.</summary>
    FetchOnKeyChange,
}
