using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>Reads the copy back for <c>cdc verify</c>. A missing table has no rows, and a missing column has only NULLs.</summary>
internal sealed class TargetReader(Func<string> connection, SourceOptions source) : ISinkReader
{
    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        await using var target = await Database.ConnectAsync(connection(), cancellationToken);
        var facts = await SourceFacts.ReadAsync(source, target);
        if (facts.IsTarget)
            throw new CdcException(CdcErrorKind.Configuration, SourceFacts.IsTargetMessage);
        await facts.TryShareLocaleAsync(target);
        var exclusive = await TableRecords.ListExclusiveAsync(target);
        foreach (var table in tables)
        {
            try
            {
                if (await TargetTable.ReadAsync(target, Sql.Name(table)) is not { } found)
                    continue;
                if (!exclusive.Contains(found.Name))
                    contents.MarkAdopted(table);
                if (await found.HasDuplicatesAsync(target, [.. table.KeyColumns.Select(column => column.Name)]))
                    contents.Skip(table, "Some of its rows in the target have the same key. Delete the duplicates there.");
                else
                    await ReadAsync(target, table, found, contents);
            }
            catch (FormatException)
            {
                contents.Skip(table, "A column has another type in the target, and a value that the source's type cannot have.");
            }
            catch (PostgresException e) when (e.SqlState.StartsWith("42", StringComparison.Ordinal))
            {
                contents.Skip(table, $"It cannot be read in the target: {e.MessageText}.");
            }
            catch (SinkException e)
            {
                contents.Skip(table, e.Message);
            }
        }
    }

    private static async Task ReadAsync(Database target, Table table, TargetTable found, SinkContents contents)
    {
        var columns = table.Columns.Select(column => found.Find(column.Name)?.Quoted ?? "null");
        await using var command = new NpgsqlCommand($"select {string.Join(", ", columns)} from {found.Rows}", target.Connection);

        // The server then sends each value as its type writes it, which a cast to text does not always give.
        command.AllResultTypesAreUnknown = true;
        await using var rows = await command.ExecuteReaderAsync(target.Token);
        var values = new string?[table.Columns.Count];
        while (await rows.ReadAsync(target.Token))
        {
            for (var i = 0; i < values.Length; i++)
                values[i] = rows.IsDBNull(i) ? null : rows.GetString(i);
            contents.AddValues(table, values);
        }
    }
}
