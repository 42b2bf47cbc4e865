namespace CdcService.Replication;

/// <summary>What one sink gets of some tables. Columns are named as in the source. All rules that match a table apply.</summary>
/// <param name="tables">Patterns as in <see cref="SourceOptions.Tables"/>.</param>
public sealed class TableRule(IReadOnlyList<string> tables)
{
    private readonly TableFilter _filter = new(tables);

    /// <summary>The operations that the sink does not get.</summary>
    public IReadOnlyCollection<Operation> SkippedOperations { get; init; } = [];

    /// <summary>The columns to keep. Null keeps all.</summary>
    public IReadOnlyList<string>? Columns { get; init; }

    /// <summary>The columns to drop.</summary>
    public IReadOnlyList<string> ExcludedColumns { get; init; } = [];

    /// <summary>New names, by column.</summary>
    public Dictionary<string, string> Renames { get; init; } = [];

    /// <summary>Masks, by column.</summary>
    public Dictionary<string, Mask> Masks { get; init; } = [];

    /// <summary>The conditions on a row, all of which it must meet.</summary>
    public IReadOnlyList<Condition> Where { get; init; } = [];

    /// <summary>The columns to watch. An update that is known to change none of them is skipped. Null skips no update.</summary>
    public IReadOnlyList<string>? OnlyIfChanged { get; init; }

    internal IReadOnlyList<string> Tables => tables;

    internal IEnumerable<string> NamedColumns =>
    [
        .. Columns ?? [],
        .. ExcludedColumns,
        .. Renames.Keys,
        .. Masks.Keys,
        .. Where.Select(condition => condition.Column),
        .. OnlyIfChanged ?? [],
    ];

    internal IEnumerable<string> HiddenColumns => ExcludedColumns.Union(Masks.Keys);

    internal TableFilter Filter => _filter;

    /// <summary>
    /// Whether the rule applies to a table, under its present name or any other that it has had. Otherwise, renaming a table
    /// would lift its masks.
    /// </summary>
    internal bool Matches(Table table) =>
        _filter.Matches(table.Schema, table.Name) || table.KnownNames.Any(name => _filter.Matches(name.Schema, name.Name));
}
