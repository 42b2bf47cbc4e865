namespace CdcService.Sinks.Elasticsearch;

/// <summary>How far an index has come, which decides how much of its definition it can still take.</summary>
internal enum IndexAge
{
    /// <summary>It was just created from the definition.</summary>
    New,

    /// <summary>Someone else created it, and it has no documents.</summary>
    Empty,

    /// <summary>It has taken the place of one that was deleted. The server may have made it for a request that was under way.</summary>
    Replacement,
    InUse,
}
