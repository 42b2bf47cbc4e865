using Microsoft.Data.Sqlite;

namespace CdcService.Sinks.Sqlite;

/// <summary>Runs SQL on a connection, and prepares each text only once.</summary>
internal sealed class Statements(SqliteConnection connection)
{
    private readonly Dictionary<string, SqliteCommand> _commands = [];

    /// <summary>Returns the first value of the result, or null if there is none.</summary>
    public object? Run(string sql, params object[] arguments)
    {
        if (!_commands.TryGetValue(sql, out var command))
        {
            command = connection.Command(sql, arguments);
            _commands[sql] = command;
        }

        for (var i = 0; i < arguments.Length; i++)
            command.Parameters[i].Value = arguments[i];
        return command.ExecuteScalar();
    }
}
