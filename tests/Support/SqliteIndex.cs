using Microsoft.Data.Sqlite;

namespace CdcService.Support;

/// <summary>Reads and edits a search index's file as another program would.</summary>
public static class SqliteIndex
{
    /// <summary>The first column of a statement's rows.</summary>
    public static List<string> Run(string path, string sql)
    {
        using var connection = new SqliteConnection($"Data Source={path};Pooling=false;Mode=ReadWrite");
        connection.Open();
        using var command = new SqliteCommand(sql, connection);
        using var rows = command.ExecuteReader();
        var values = new List<string>();
        while (rows.Read())
            values.Add(rows.GetString(0));
        return values;
    }

    public static List<string> Rows(string path, string table) => Run(path, $"select row from documents where table_name = '{table}'");
}
