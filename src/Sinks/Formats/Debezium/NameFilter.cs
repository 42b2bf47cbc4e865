using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>A pair of Debezium's lists of regular expressions: the names to include, and the names to exclude.</summary>
/// <exception cref="CdcException">An expression is malformed.</exception>
internal sealed class NameFilter(IReadOnlyList<string>? include, IReadOnlyList<string>? exclude)
{
    private readonly Func<string, bool> _isIncluded = include is null ? _ => true : JavaPattern.AnyOf(include);
    private readonly Func<string, bool> _isExcluded = JavaPattern.AnyOf(exclude ?? []);

    public static NameFilter All { get; } = new(include: null, exclude: null);

    public IReadOnlyList<string>? Include => include;

    public IReadOnlyList<string>? Exclude => exclude;

    public bool Takes(string name) => _isIncluded(name) && !_isExcluded(name);
}
