using CdcService.Replication;
using CdcService.Support;
using Npgsql;

namespace CdcService.Chaos;

/// <summary>
/// Transfers between accounts. Each adds one to both accounts' versions, so a missing or reordered change shows. Work
/// that is rolled back leaves the note <c>never</c>, so an uncommitted change shows too.
/// </summary>
internal sealed class Bank(TestDatabase database)
{
    public const int Accounts = 200, Tellers = 2;

    private const int KeptTransfers = 1200;

    private readonly SemaphoreSlim _open = new(Tellers);
    private long _commits;

    public long Commits => Interlocked.Read(ref _commits);

    public Task CreateAsync() => database.ExecuteAsync($"""
        create table accounts (id int primary key, balance bigint, version int, note text, pin text, doc text);
        alter table accounts alter doc set storage external;
        create table transfers (id bigserial primary key, payer int, payee int, amount int, note text);
        insert into accounts select id, 1000, 0, null, 'SECRET', case when id % 10 = 0 then repeat('d', 2100) end
        from generate_series(1, {Accounts}) id
        """);

    /// <summary>Runs something while no teller works.</summary>
    public async Task WhileClosedAsync(Func<Task> action)
    {
        for (var teller = 0; teller < Tellers; teller++)
            await _open.WaitAsync();
        try
        {
            // A crash may have left a transaction prepared, and that would keep its rows locked.
            foreach (var name in await database.ColumnAsync<string>("select gid from pg_prepared_xacts"))
                await database.ExecuteAsync($"rollback prepared '{name}'");
            await action();
        }
        finally
        {
            _open.Release(Tellers);
        }
    }

    public async Task RunAsync(int teller, int seed, CancellationToken stop)
    {
        var random = new Random(seed);
        while (!stop.IsCancellationRequested)
        {
            try
            {
                await using var connection = await database.OpenAsync();

                for (var isFirst = true; !stop.IsCancellationRequested; isFirst = false)
                {
                    await _open.WaitAsync(CancellationToken.None);
                    try
                    {
                        // A crash can leave this teller's transaction prepared.
                        if (isFirst && await HasPreparedTransactionAsync(teller))
                            await connection.RunAsync($"rollback prepared 'teller{teller}'");
                        foreach (var statement in NextTransaction(random, teller))
                            await connection.RunAsync(statement);
                    }
                    finally
                    {
                        _open.Release();
                    }

                    Interlocked.Increment(ref _commits);
                    await Task.Delay(25, CancellationToken.None);
                }
            }
            catch (NpgsqlException)
            {
                await Task.Delay(50, CancellationToken.None);
            }
        }
    }

    /// <summary>Makes one transfer, and returns a position that a sink can pass only once it has received that transfer.</summary>
    public async Task<Lsn> MarkAsync()
    {
        await using var connection = await database.OpenAsync();
        await connection.RunAsync($"begin; {Transfer(new Random(0), "last")}");
        await using var position = new NpgsqlCommand("select pg_current_wal_insert_lsn()::text", connection);
        var lsn = (string)(await position.ExecuteScalarAsync())!;
        await connection.RunAsync("commit");
        return Lsn.Parse(lsn);
    }

    private Task<bool> HasPreparedTransactionAsync(int teller) =>
        database.ScalarAsync<bool>($"select exists (select from pg_prepared_xacts where gid = 'teller{teller}')");

    private static string[] NextTransaction(Random random, int teller) => random.Next(100) switch
    {
        < 5 => [$"begin; {Transfer(random, "never")}", "rollback"],
        < 10 => [$"begin; savepoint s; {Transfer(random, "never")}; rollback to s; {Transfer(random, "kept")}; commit"],
        < 13 => [$"begin; {Transfer(random, "prepared")}; prepare transaction 'teller{teller}'", $"commit prepared 'teller{teller}'"],
        < 15 => [$"begin; {Transfer(random, "never")}; prepare transaction 'teller{teller}'", $"rollback prepared 'teller{teller}'"],
        < 16 => [$"begin; {Bulk("never")}", "rollback"],
        < 17 => [$"begin; {Bulk("bulk")}; savepoint s; {Bulk("never")}", $"rollback to s; {Transfer(random, "kept")}; commit"],
        < 19 => [$"delete from transfers where id < (select max(id) - {KeptTransfers} from transfers)"],
        < 22 => [RewriteDocument(random)],
        _ => [Transfer(random, "plain")],
    };

    private static string RewriteDocument(Random random)
    {
        var digit = random.Next(10);
        var account = random.Next(1, Accounts / 10) * 10;
        return $"update accounts set version = version + 1, doc = repeat('{digit}', 2100) where id = {account}";
    }

    // This is large enough for the server to stream the transaction before it ends.
    private static string Bulk(string note) =>
        $"insert into transfers (payer, payee, amount, note) select 1, 1, 0, '{note}' from generate_series(1, 450)";

    // The lower account is locked first, so tellers do not deadlock.
    private static string Transfer(Random random, string note)
    {
        var payer = random.Next(1, Accounts);
        var payee = random.Next(payer + 1, Accounts + 1);
        var amount = random.Next(-50, 50);
        return $"""
            update accounts set balance = balance - {amount}, version = version + 1, note = '{note}' where id = {payer};
            update accounts set balance = balance + {amount}, version = version + 1, note = '{note}' where id = {payee};
            insert into transfers (payer, payee, amount, note) values ({payer}, {payee}, {amount}, '{note}')
            """.Replace("- -", "+ ");
    }
}
