using System.Runtime.CompilerServices;
using CdcService.Replication;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;

namespace CdcService.Hosting.Mapping;

/// <summary>Finds each member's column, in each shape that a table has had.</summary>
/// <param name="members">The members of the handler's type.</param>
/// <param name="advice">How to fix a member that has no column.</param>
/// <param name="spansTables">Whether the handler has a pattern, so that a nullable member may be meant for only some tables.</param>
internal sealed class RowLayout(IReadOnlyList<MappedMember> members, string advice, bool spansTables = false)
{
    private readonly ConditionalWeakTable<Table, Shape> _shapes = [];

    /// <summary>Checks the members against the tables as they are now.</summary>
    /// <exception cref="CdcException">A member has no column, or several.</exception>
    public void RequireFit(string type, IReadOnlyList<Table> tables, WarningLog warnings)
    {
        var problems = new List<string>();
        foreach (var member in members)
        {
            var lacking = new List<Table>();
            foreach (var table in tables)
            {
                var matches = Matches(member, table.Columns, column => column.Name);
                if (matches.Count > 1)
                    problems.Add($"{table} does not fit {type}. {Ambiguous(member, matches)}");
                if (matches.Count == 0)
                    lacking.Add(table);
            }

            var isForOtherTables = member.TakesNull && lacking.Count < tables.Count;
            if (lacking is not [var first, ..] || isForOtherTables)
                continue;
            if (member.WhenMissing == WhenMissing.Fail)
                problems.Add($"{first} does not fit {type}. {Missing(member, first)}");
            if (member.WhenMissing == WhenMissing.Warn)
                warnings.Once($"{type}.{member.Name} always gets its default value, since {first} has no column that is named like it.");
        }

        if (problems.Count > 0)
            throw new CdcException(CdcErrorKind.Configuration, string.Join('\n', problems));
    }

    /// <summary>The members that have no column in this shape of the table.</summary>
    public IReadOnlyList<string> AbsentFrom(Table table) => ShapeOf(table).Absent;

    /// <summary>Whether the row has a value, or NULL, in the member's column.</summary>
    public ValueKind KindOf(MappedMember member, Table table, Row row) =>
        ShapeOf(table).Columns[member] is { } column ? row[column.Name].Kind : ValueKind.Absent;

    /// <summary>Returns false if the row does not tell the member's value.</summary>
    /// <exception cref="InvalidCastException">The value does not fit, or the member cannot do without it.</exception>
    public bool TryRead(MappedMember member, Table table, Row row, out object? value)
    {
        value = null;
        if (ShapeOf(table).Columns[member] is { } column)
        {
            var cell = row[column.Name];
            if (cell.Kind is not (ValueKind.Present or ValueKind.Null))
                return false;
            value = member.Read(cell);
            return true;
        }

        if (member.WhenMissing != WhenMissing.Fail || (spansTables && member.TakesNull))
            return false;
        if (Matches(member, table.PresentColumns, present => present.Name) is not [var added])
            throw new InvalidCastException(Missing(member, table));

        // A backlog may hold changes from before a migration that the program already expects.
        var isKey = row.Count < table.Columns.Count;
        if (isKey || member.TakesNull)
            return false;
        value = ZeroOf(added, member.Type) ?? throw new InvalidCastException(
            $"It was changed before the column \"{added.Name}\" was added, so {member.Name} has no value. "
            + "Make that member nullable, or leave it out, until the handler has caught up.");
        return true;
    }

    /// <summary>Returns what the existing rows got from a column that was added with the default of 0, false or the empty text.</summary>
    private static object? ZeroOf(ColumnMetadata column, Type? type) => column.Default switch
    {
        "0" or "0.0" or "false" when type is { IsPrimitive: true } or { IsEnum: true } => Activator.CreateInstance(type),
        "0" or "0.0" when type == typeof(decimal) => 0m,
        "''::text" or "''::character varying" when type == typeof(string) => "",
        _ => null,
    };

    private static List<T> Matches<T>(MappedMember member, IReadOnlyCollection<T> columns, Func<T, string> nameOf) => member.IsExact
        ? [.. columns.Where(column => nameOf(column) == member.Column)]
        : Names.Closest(columns, nameOf, member.Column);

    private static string Ambiguous(MappedMember member, List<Column> matches) =>
        $"The columns {string.Join(" and ", matches)} are named like {member.Name}. Choose one with [Column].";

    private static Column? ColumnOf(MappedMember member, Table table)
    {
        // A change from before a column was renamed has the old name.
        var matches = Matches(member, table.Columns, column => column.Name);
        if (matches.Count == 0)
            matches = Matches(member, table.Columns, column => column.Metadata?.Name ?? column.Name);
        return matches.Count <= 1 ? matches.FirstOrDefault() : throw new InvalidCastException(Ambiguous(member, matches));
    }

    private string Missing(MappedMember member, Table table)
    {
        var wanted = member.Column == member.Name && !member.IsExact ? $"like {member.Name}" : $"\"{member.Column}\", for {member.Name}";
        return $"No column is named {wanted}; there are: {string.Join(", ", table.Columns)}. {advice}";
    }

    private Shape ShapeOf(Table table) => _shapes.TryGetValue(table, out var shape) ? shape : _shapes.GetValue(table, Match);

    private Shape Match(Table table)
    {
        var columns = members.ToDictionary(member => member, member => ColumnOf(member, table));
        var absent = members.Where(member => columns[member] is null && member.WhenMissing != WhenMissing.Ignore);
        return new Shape(columns, [.. absent.Select(member => member.Name)]);
    }

    private sealed record Shape(Dictionary<MappedMember, Column?> Columns, IReadOnlyList<string> Absent);
}
