using CdcService.Replication;

namespace CdcService.Hosting.Mapping;

/// <summary>What happens if a table has no column for a member.</summary>
internal enum WhenMissing
{
    Fail,
    Warn,
    Ignore,
}

/// <summary>A member that gets a column's value.</summary>
/// <param name="name">The member's name, for messages.</param>
/// <param name="column">The name to look for.</param>
/// <param name="read">Converts a value that is present or NULL.</param>
internal sealed class MappedMember(string name, string column, Func<Value, object?> read)
{
    public string Name => name;

    public string Column => column;

    /// <summary>Whether the column must be spelled just so. Otherwise case and underscores do not count.</summary>
    public bool IsExact { get; init; }

    public required bool TakesNull { get; init; }

    /// <summary>The member's type. It is null if a converter stands between the two, so that a column's zero may be anything.</summary>
    public required Type? Type { get; init; }

    public WhenMissing WhenMissing { get; init; }

    public object? Read(Value value) => read(value);
}
