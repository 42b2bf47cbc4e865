namespace CdcService.Replication;

/// <summary>
/// What becomes of a large value that an update left unchanged. A value that is fetched from the source may be newer than
/// its event.
/// </summary>
public enum UnchangedValues
{
    /// <summary>The value stays <see cref="ValueKind.Unchanged"/>.</summary>
    Omit,

    /// <summary>The value is fetched from the source.</summary>
    Fetch,

    /// <summary>
    /// The value is fetched when the update changes the key. If such an update is replayed, the sink can no longer find the
    /// value under the old key.
    /// </summary>
    FetchOnKeyChange,
}
