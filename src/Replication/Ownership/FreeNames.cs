using CdcService.Replication.Connections;

namespace CdcService.Replication.Ownership;

internal static class FreeNames
{
    /// <summary>
    /// Finds the first of <c>cdc</c>, <c>cdc_2</c> and so on that no slot and no publication has as its name, and that no
    /// pipeline has claimed.
    /// </summary>
    public static async Task<string> FindAsync(string connection, Func<string, bool> isTakenHere, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(connection, cancellationToken);
        var taken = await database.QueryAsync(
            "select slot_name::text from pg_replication_slots union select pubname::text from pg_publication",
            [], row => row.GetString(0), cancellationToken);
        for (var number = 1; ; number++)
        {
            var name = NameOf(number);
            var marks = new SourceMarks(database, new SourceOptions { Connection = connection, Slot = name, Publication = name });
            var isTaken = isTakenHere(name) || taken.Contains(name) || taken.Contains($"{name}_inserts");
            if (!isTaken && await marks.ReadAsync(cancellationToken) is [])
                return name;
        }
    }

    public static string NameOf(int number) => number == 1 ? "cdc" : $"cdc_{number}";
}
