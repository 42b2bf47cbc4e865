using Npgsql;
using NpgsqlTypes;

namespace CdcService.Replication.Connections;

/// <summary>Short forms of running a statement and reading its rows.</summary>
internal static class SqlCommands
{
    public static async Task<List<T>> QueryAsync<T>(
        this NpgsqlConnection connection,
        string sql,
        object[] arguments,
        Func<NpgsqlDataReader, T> read,
        CancellationToken cancellationToken)
    {
        await using var command = connection.Command(sql, arguments);
        await using var reader = await command.ExecuteReaderAsync(cancellationToken);
        var rows = new List<T>();
        while (await reader.ReadAsync(cancellationToken))
            rows.Add(read(reader));
        return rows;
    }

    public static async Task ExecuteAsync(this NpgsqlConnection connection, string sql, CancellationToken cancellationToken)
    {
        await using var command = connection.Command(sql, []);
        await command.ExecuteNonQueryAsync(cancellationToken);
    }

    /// <summary>Runs DDL as one transaction, which fails if it waits longer than <paramref name="lockTimeout"/> for a lock.</summary>
    public static Task ExecuteBrieflyAsync(
        this NpgsqlConnection connection, string statements, string lockTimeout, CancellationToken cancellationToken)
    {
        var sql = $"begin; set local lock_timeout = '{lockTimeout}'; {SessionSettings.ForDdl(statements)} commit";
        return connection.ExecuteAsync(sql, cancellationToken);
    }

    public static Lsn GetLsn(this NpgsqlDataReader row, int column) =>
        row.IsDBNull(column) ? default : new((ulong)row.GetFieldValue<NpgsqlLogSequenceNumber>(column));

    public static uint GetOid(this NpgsqlDataReader row, int column) => row.GetFieldValue<uint>(column);

    public static string? GetStringOrNull(this NpgsqlDataReader row, int column) => row.IsDBNull(column) ? null : row.GetString(column);

    public static NpgsqlCommand Command(this NpgsqlConnection connection, string sql, object[] arguments)
    {
        var command = new NpgsqlCommand(sql, connection);
        foreach (var argument in arguments)
        {
            command.Parameters.Add(argument switch
            {
                uint => new NpgsqlParameter { Value = argument, DataTypeName = "oid" },
                uint[] => new NpgsqlParameter { Value = argument, DataTypeName = "oid[]" },
                _ => new NpgsqlParameter { Value = argument },
            });
        }

        return command;
    }
}
