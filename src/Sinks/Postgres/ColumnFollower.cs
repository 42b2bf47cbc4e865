using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// Renames, converts and adds columns of one table, from its record to a new shape. It drops none. After a rename or a
/// conversion the pipeline sends the rows again, so their values come right even where this cannot tell what the source did.
/// </summary>
internal sealed class ColumnFollower(
    Database target, TargetTypes types, ReplicaLog log, Table source, TargetTable table, TableRecord? record)
{
    private TargetTable _table = table;

    /// <summary>The columns for the table's next record.</summary>
    public List<MirroredColumn> Mirrored { get; } = [.. record?.Columns ?? []];

    /// <summary>The recorded key, under the names that its columns have now.</summary>
    public string[] FormerKey { get; } = [.. record?.Key ?? []];

    public async Task<TargetTable> FollowAsync()
    {
        // Columns come in the order of their numbers. If they do not, the catalog has given some the numbers of others.
        var numbers = source.Columns.Select(column => column.Number).Where(number => number > 0).ToList();
        var areNumbersSound = numbers.SequenceEqual(numbers.Distinct().Order());
        if (record?.SourceOid != source.Oid)
            Update(_ => true, column => column with { Number = 0 });
        else if (areNumbersSound)
            await FollowRenamesAsync();

        foreach (var column in source.Columns)
            await FollowTypeAsync(column);
        await AddAsync(source.Columns);
        foreach (var column in source.Columns)
        {
            var former = Mirrored.Find(known => known.Name == column.Name);
            var number = areNumbersSound && column.Number > 0 ? column.Number : former?.Number ?? 0;
            Mirrored.RemoveAll(known => known.Name == column.Name);
            Mirrored.Add(MirroredColumn.Of(column) with { Number = number });
        }

        await LeaveDroppedAsync();
        return _table;
    }

    /// <summary>Adds those of the columns that the target lacks.</summary>
    public async Task AddAsync(IEnumerable<Column> columns)
    {
        var missing = columns.Where(column => _table.Find(column.Name) is null).ToList();
        if (missing.Count == 0)
            return;
        var typeNames = await types.EnsureAsync(missing);
        await AlterAsync(string.Join(", ", missing.Select((column, index) => $"add {Sql.Name(column.Name)} {typeNames[index]}")));
        log.Tell($"adds {Sql.Names(missing.Select(column => column.Name))} to {source} in the target.");
    }

    private async Task FollowRenamesAsync()
    {
        var renames = new List<(string From, string To)>();
        foreach (var column in source.Columns.Where(column => column.Number > 0))
        {
            var former = Mirrored.Find(known => known.Number == column.Number);
            var isUsersOwn = _table.Find(column.Name) is not null && !Mirrored.Exists(known => known.Name == column.Name);
            if (former is not null && former.Name != column.Name && !isUsersOwn)
                renames.Add((former.Name, column.Name));
        }

        // Columns may have traded names, so each goes by way of a free one.
        var passing = new List<string>();
        foreach (var (from, _) in renames)
            passing.Add(await RenameAsync(from, FreeName(from)));
        foreach (var (index, (from, to)) in renames.Index())
        {
            if (_table.Find(to) is not null)
                await SetAsideAsync(to, "another column has taken its name");
            await RenameAsync(passing[index], to);
            log.Tell($"renames the column \"{from}\" of {source} to \"{to}\" in the target.");
        }
    }

    /// <summary>Converts a column whose type has changed in the source, or one that the user made and that cannot hold its mask.</summary>
    private async Task FollowTypeAsync(Column column)
    {
        if (_table.Find(column.Name) is not { IsGenerated: false } present)
            return;
        var recorded = Mirrored.Find(known => known.Name == column.Name);
        var hasChanged = recorded is null ? column.IsMasked : recorded.Type != MirroredColumn.Of(column).Type;
        if (!hasChanged)
            return;
        var type = (await types.EnsureAsync([column]))[0];
        if (type == present.Type)
            return;

        if (column.IsMasked)
        {
            await ConvertForMaskAsync(present, type);
            return;
        }

        var convert = $"alter table {_table.Name} alter {present.Quoted} type {type} using {present.Quoted}";
        if (await target.TryAlterAsync($"{convert}::{type}", IsOfCast) || await target.TryAlterAsync($"{convert}::text::{type}", IsOfCast))
        {
            _table = await _table.RereadAsync(target);
            log.Tell($"converts the column \"{column}\" of {source} to {type} in the target.");
        }
        else
        {
            await SetAsideAsync(column.Name, $"its values cannot be converted to {type}");
        }

        static bool IsOfCast(PostgresException error) =>
            TargetErrors.IsOfRow(error) || error.SqlState is PostgresErrorCodes.CannotCoerce or PostgresErrorCodes.DatatypeMismatch;
    }

    /// <summary>A masked column is never set aside, since no repair would then reach its unmasked values.</summary>
    private async Task ConvertForMaskAsync(TargetColumn column, string type)
    {
        try
        {
            // A mask's text has no use for the sequence of a column that was a number.
            await AlterAsync($"alter {column.Quoted} drop identity if exists");
            await AlterAsync($"alter {column.Quoted} type {type} using {column.Quoted}::{type}");
        }
        catch (PostgresException e) when (TargetErrors.IsOfRow(e) || TargetErrors.IsOfSetup(e))
        {
            throw TargetErrors.OfSetup(e, $"convert the masked column {column.Quoted} of {source} to {type}");
        }

        log.Tell($"converts the column {column.Quoted} of {source} to {type} in the target.");
    }

    /// <summary>
    /// A column that is no longer sent keeps its values, and must not refuse new rows. One of the primary key is left to
    /// <see cref="KeyFollower"/>.
    /// </summary>
    private async Task LeaveDroppedAsync()
    {
        var sent = source.Columns.Select(column => column.Name).ToHashSet();
        var primary = _table.Indexes.Find(index => index.IsPrimary)?.Columns ?? [];
        foreach (var column in Mirrored.Where(known => !sent.Contains(known.Name) && !primary.Contains(known.Name)))
        {
            if (_table.Find(column.Name) is { IsNotNull: true, FillsItself: false } strict)
                await AlterAsync($"alter {strict.Quoted} drop not null");
        }
    }

    private async Task SetAsideAsync(string column, string reason)
    {
        var aside = await RenameAsync(column, FreeName(column));
        Update(known => known.Name == aside, known => known with { Number = 0 });
        log.Warn($"keeps the column \"{column}\" of {source} as \"{aside}\" in the target, since {reason}. You can drop it.");
    }

    private async Task<string> RenameAsync(string from, string to)
    {
        await AlterAsync($"rename {Sql.Name(from)} to {Sql.Name(to)}");
        Update(column => column.Name == from, column => column with { Name = to });
        FormerKey.AsSpan().Replace(from, to);
        return to;
    }

    private string FreeName(string column) => Enumerable.Range(1, int.MaxValue - 1)
        .Select(number => Sql.OldName(column, "column", number))
        .First(name => _table.Find(name) is null && !source.Columns.Any(other => other.Name == name));

    private void Update(Predicate<MirroredColumn> picks, Func<MirroredColumn, MirroredColumn> change)
    {
        for (var i = 0; i < Mirrored.Count; i++)
        {
            if (picks(Mirrored[i]))
                Mirrored[i] = change(Mirrored[i]);
        }
    }

    private async Task AlterAsync(string action)
    {
        await target.AlterAsync($"alter table {_table.Name} {action}");
        _table = await _table.RereadAsync(target);
    }
}
