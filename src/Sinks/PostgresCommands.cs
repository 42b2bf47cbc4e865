using Npgsql;

namespace CdcService.Sinks;

/// <summary>Short forms of running a statement whose arguments are <c>$1</c>, <c>$2</c> and so on.</summary>
internal static class PostgresCommands
{
    public static NpgsqlCommand Command(this NpgsqlConnection connection, string sql, object[] arguments)
    {
        var command = new NpgsqlCommand(sql, connection);
        foreach (var argument in arguments)
            command.Parameters.Add(ParameterOf(argument));
        return command;
    }

    /// <summary>Returns how many rows the statement changed.</summary>
    public static async Task<int> ExecuteAsync(
        this NpgsqlConnection connection, string sql, object[] arguments, CancellationToken cancellationToken)
    {
        await using var command = connection.Command(sql, arguments);
        return await command.ExecuteNonQueryAsync(cancellationToken);
    }

    public static async Task<List<T>> QueryAsync<T>(
        this NpgsqlConnection connection,
        string sql,
        Func<NpgsqlDataReader, T> read,
        object[] arguments,
        CancellationToken cancellationToken)
    {
        await using var command = connection.Command(sql, arguments);
        await using var reader = await command.ExecuteReaderAsync(cancellationToken);
        var rows = new List<T>();
        while (await reader.ReadAsync(cancellationToken))
            rows.Add(read(reader));
        return rows;
    }

    private static NpgsqlParameter ParameterOf(object argument) => argument switch
    {
        uint => new NpgsqlParameter { Value = argument, DataTypeName = "oid" },

        // The runtime would take an int[] for a uint[] too.
        uint[] when argument.GetType() == typeof(uint[]) => new NpgsqlParameter { Value = argument, DataTypeName = "oid[]" },
        byte[][] => new NpgsqlParameter { Value = argument, DataTypeName = "text[]" },
        _ => new NpgsqlParameter { Value = argument },
    };
}
