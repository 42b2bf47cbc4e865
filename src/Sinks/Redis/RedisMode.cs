namespace CdcService.Sinks.Redis;

/// <summary>What a Redis sink does with a change.</summary>
public enum RedisMode
{
    /// <summary>It appends the event to a stream, once.</summary>
    Stream,

    /// <summary>It keeps a key for each row, whose value is the row as JSON.</summary>
    Cache,

    /// <summary>It deletes the application's keys for the row, once queries see the change.</summary>
    Invalidate,
}
