using CdcService.Replication.Events;

namespace CdcService.Replication.Rules;

/// <summary>What one sink gets of some tables. Columns are named as in the source. All rules that match a table apply.</summary>
internal sealed class TableRule(IReadOnlyList<string> tables)
{
    private readonly TableFilter _filter = new(tables);

    public IReadOnlyList<string> Tables => tables;

    public IReadOnlyCollection<Operation> SkippedOperations { get; init; } = [];

    /// <summary>Null keeps all.</summary>
    public IReadOnlyList<string>? Columns { get; init; }

    public IReadOnlyList<string> ExcludedColumns { get; init; } = [];

    public Dictionary<string, string> Renames { get; init; } = [];

    public Dictionary<string, Mask> Masks { get; init; } = [];

    /// <summary>A row must meet them all.</summary>
    public IReadOnlyList<Condition> Where { get; init; } = [];

    /// <summary>An update that is known to change none of these is skipped. Null skips none.</summary>
    public IReadOnlyList<string>? OnlyIfChanged { get; init; }

    public IEnumerable<string> NamedColumns => [.. Columns ?? [], .. ExcludedColumns, .. Renames.Keys, .. Masks.Keys, .. Where.Select(condition => condition.Column), .. OnlyIfChanged ?? []];

    public IEnumerable<string> HiddenColumns => ExcludedColumns.Union(Masks.Keys);

    public TableFilter Filter => _filter;

    /// <summary>A rule follows its table through a rename, which would otherwise lift its masks.</summary>
    public bool Matches(Table table) => _filter.Matches(table.Schema, table.Name) || table.KnownNames.Any(name => _filter.Matches(name.Schema, name.Name));


}
