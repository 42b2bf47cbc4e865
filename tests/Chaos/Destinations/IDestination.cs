using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>A server of its own that one of the service's sinks writes to.</summary>
internal interface IDestination : IAsyncDisposable
{
    /// <summary>The sink's name.</summary>
    string Name { get; }

    /// <summary>Whether a crash loses the server's data, so that cdc must send the rows again.</summary>
    bool IsVolatile => false;

    /// <summary>The sink's entry in cdc.json. A sink that keeps rows takes the rules.</summary>
    object Sink(object rules);

    /// <summary>Reads the server without cdc's help, and says what is wrong with its contents.</summary>
    Task<IEnumerable<string>> ViolationsAsync(TestDatabase source, bool hadGap);

    /// <summary>Kills the server, waits for a task, and starts the server again.</summary>
    Task CrashAsync(Func<Task> whileDown);
}
