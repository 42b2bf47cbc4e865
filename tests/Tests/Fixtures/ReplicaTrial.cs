using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>A <see cref="Rig"/> whose sink, "copy", writes to a second database of the same server.</summary>
internal sealed class ReplicaTrial(Rig rig, TestDatabase target) : IAsyncDisposable
{
    public Rig Rig => rig;

    public TestDatabase Source => rig.Db;

    public TestDatabase Target => target;

    public PostgresSinkOptions Options { get; } = new() { Connection = target.Url };

    public SinkRegistration Sink => rig.Options.Sinks[0];

    public static async Task<ReplicaTrial> CreateAsync(string schema = Rig.Items, string targetSchema = "") =>
        await OnAsync(await Rig.CreateAsync(schema), targetSchema);

    public static async Task<ReplicaTrial> OnAsync(Rig rig, string targetSchema = "")
    {
        var trial = new ReplicaTrial(rig, await rig.Server.CreateDatabaseAsync());
        await trial.Target.ExecuteAsync(targetSchema);
        rig.Use(BuiltInSinks.Postgres("copy", trial.Options, rig.Options.Source, rig.Log));
        return trial;
    }

    /// <summary>Has the sink connect as a new role without special rights, and returns its name.</summary>
    public async Task<string> ConnectAsWriterAsync()
    {
        var role = $"writer_{target.Name}";
        await target.ExecuteAsync($"create role {role} login");
        Options.Connection = target.UrlAt(rig.Server.Port, role);
        return role;
    }

    /// <summary>Like <see cref="ConnectAsWriterAsync"/>, for a role that may create things, and owns what the statements create.</summary>
    public async Task ConnectAsOwnerAsync(string statements)
    {
        var role = await ConnectAsWriterAsync();
        await target.ExecuteAsync(
            $"grant create on database {target.Name} to {role}; grant create on schema public to {role}", $"set role {role}", statements);
    }

    /// <summary>Runs each text as a transaction of the source, and catches up.</summary>
    public async Task ApplyAsync(params string[] transactions)
    {
        await Source.ExecuteAsync(transactions);
        await rig.CatchUpAsync();
    }

    /// <summary>Compares the text of each row, in the columns that the source has, without the sink's help.</summary>
    public async Task AssertEqualAsync(params string[] tables)
    {
        foreach (var table in tables)
        {
            var query = await RowsQueryAsync(table);
            Assert.Equal(await Source.ColumnAsync<string>(query), await target.ColumnAsync<string>(query));
        }
    }

    /// <summary>Waits until a running pipeline has made the tables equal.</summary>
    public async Task ConvergedAsync(params string[] tables)
    {
        foreach (var table in tables)
        {
            var query = await RowsQueryAsync(table);
            var expected = await Source.ColumnAsync<string>(query);
            await rig.Until(() => HasAsync(query, expected), $"the rows of {table} in the target");
        }
    }

    /// <summary>Returns the names and types of a table's columns in the target.</summary>
    public Task<string> ColumnsAsync(string table) => target.ScalarAsync<string>(
        "select coalesce(string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' order by attnum), '') from pg_attribute"
        + $" where attrelid = to_regclass('{table}') and attnum > 0 and not attisdropped");

    public async ValueTask DisposeAsync()
    {
        await rig.DisposeAsync();
        if (rig.Server != await SharedServer.GetAsync())
            return;

        // The server has room for only a few origins, which other tests need too.
        await target.Until(
            "select not exists (select from pg_stat_activity where datname = current_database() and application_name = 'cdc')");
        await target.ExecuteAsync(
            "select pg_replication_origin_drop(roname) from pg_replication_origin, pg_database d"
            + " where datname = current_database() and roname like 'cdc\\_%\\_' || d.oid");
    }

    private async Task<bool> HasAsync(string query, List<string> expected)
    {
        try
        {
            return expected.SequenceEqual(await target.ColumnAsync<string>(query));
        }
        catch (Npgsql.PostgresException e) when (e.SqlState.StartsWith("42", StringComparison.Ordinal))
        {
            return false;
        }
    }

    private async Task<string> RowsQueryAsync(string table)
    {
        var columns = await Source.ScalarAsync<string>(
            "select coalesce(string_agg(quote_ident(attname), ', ' order by attnum), '') from pg_attribute"
            + $" where attrelid = $name${table}$name$::regclass and attnum > 0 and not attisdropped");
        return $"select row({columns})::text from {table} order by 1";
    }
}
