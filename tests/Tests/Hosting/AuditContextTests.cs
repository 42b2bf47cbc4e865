using System.Data;
using System.Transactions;
using Microsoft.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore.Infrastructure;
using Microsoft.EntityFrameworkCore.Migrations;
using Microsoft.EntityFrameworkCore.Query;
using Microsoft.EntityFrameworkCore.Storage;
using Npgsql;
using static CdcService.Tests.AuditedItems;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditContextTests
{
    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Every_way_to_write_has_the_context_and_its_usual_result(bool retries)
    {
        await using var rig = await StartAsync();
        await using var db = Open(rig.Db, retries);
        var cases = new (int Changes, Func<string, Task> Write)[]
        {
            (1, who => SaveAsync(db, who)),
            (1, who => Sync(() => Save(db, who))),
            (3, async who =>
            {
                db.AddRange(new Item { Note = who }, new Item { Note = who }, new Item { Id = -1, Note = who });
                Assert.Equal(3, await db.SaveChangesAsync());
            }),
            (2, async who => Assert.Equal(2, await db.Items.Where(item => item.Id == 1 || item.Id == 2).ExecuteUpdateAsync(To(who)))),
            (1, who => Sync(() => Assert.Equal(1, db.Items.Where(item => item.Id == 1).ExecuteUpdate(To(who))))),
            (0, async _ => Assert.Equal(0, await db.Items.Where(item => item.Id == 0).ExecuteDeleteAsync())),
            (0, async who =>
            {
                db.Update(new Item { Id = 999, Note = who });
                await Assert.ThrowsAsync<DbUpdateConcurrencyException>(() => db.SaveChangesAsync());
            }),
            (1, async who => Assert.Equal(
                1, await db.Database.ExecuteSqlAsync($"/* ; /* ' */ */ insert into items (note) values ({who}) --"))),
            (1, who => Sync(() => Assert.Equal(-1, db.Database.ExecuteSql($"select add({who});")))),
            (2, who => db.Database.ExecuteSqlAsync(
                $"begin; select add({who}); savepoint s; select add('x'); rollback to s; commit; select add({who})")),
            (1, who => db.Database.ExecuteSqlAsync($"""insert into items (note) select {who} as ";'" where E'\';' <> $a$;'$a$ || '\'""")),
            (1, async who =>
            {
                var added = await db.Items.FromSql($"insert into items (note) values ({who}) returning *").ToListAsync();
                Assert.Equal(who, Assert.Single(added).Note);
            }),
            (1, who => Sync(() => Assert.Single(db.Database.SqlQuery<int>($"select add({who})").ToList()))),
            (1, async who => Assert.Single(await db.Database
                .SqlQuery<int>($"with made as (insert into items (note) values ({who}) returning id) select id from made").ToListAsync())),
            (1, async who => Assert.True(await db.Database.SqlQuery<int>($"""select add({who}) as "Value" """).FirstAsync() > 0)),
            (1, who => db.Database.ExecuteSqlAsync($"call add_and_commit({who})")),
            (2, async who =>
            {
                var made = new NpgsqlParameter("made", DbType.Int32) { Direction = ParameterDirection.Output };
                await db.Database.ExecuteSqlRawAsync("call add_out({0}, null)", who, made);
                var first = (int)made.Value!;
                db.Database.ExecuteSqlRaw("call add_out({0}, null)", who, made);
                Assert.Equal(first + 1, made.Value);
            }),
            (0, _ => db.Database.ExecuteSqlRawAsync("vacuum items")),
            (0, _ => Assert.ThrowsAsync<PostgresException>(() => db.Database.ExecuteSqlRawAsync("insert into items (note) values ('a"))),
            (1, async who =>
            {
                await db.Database.OpenConnectionAsync();
                await db.Database.ExecuteSqlRawAsync("set standard_conforming_strings = off");
                await db.Database.ExecuteSqlAsync($"insert into items (note) select {who} where '\\'\\'' <> '' --'");
                await db.Database.CloseConnectionAsync();
            }),
        };

        foreach (var (index, (_, write)) in cases.Index())
        {
            using (As($"user {index}"))
                await write($"user {index}");
            db.ChangeTracker.Clear();
        }

        const string Hostile = "'); drop table items; -- \"\\ é😀 @p0 $1";
        using (As(Hostile))
            await SaveAsync(db, Hostile);
        using (As(Seed.User))
            await db.Database.MigrateAsync();
        await SaveAsync(db, Nobody);
        await AssertAttributedAsync(rig, cases.Sum(each => each.Changes) + 3);

        static Action<UpdateSettersBuilder<Item>> To(string who) =>
            setters => setters.SetProperty(item => item.Note, who);
    }

    [Theory]
    [InlineData("explicit")]
    [InlineData("ambient")]
    [InlineData("sql")]
    public async Task In_one_transaction_each_change_has_the_context_that_it_was_made_in(string kind)
    {
        await using var rig = await StartAsync();
        await using var db = Open(rig.Db);
        string[][] transactions =
        [
            ["ann", "ann", "bob", Nobody, "ann"],
            [Nobody, "bob"],
            ["savepoint s", "undone", "rollback to s", "ann"],
            ["ann", "savepoint s", "undone", "rollback to s", "undone", "ann"],
            ["savepoint s", "undone", "rollback to s", Nobody, "bob"],
        ];

        foreach (var steps in transactions)
        {
            using var ambient = kind == "ambient" ? new TransactionScope(TransactionScopeAsyncFlowOption.Enabled) : null;
            await using var transaction = kind == "explicit" ? await db.Database.BeginTransactionAsync() : null;
            if (kind == "sql")
            {
                await db.Database.OpenConnectionAsync();
                await db.Database.ExecuteSqlRawAsync("begin");
            }

            await db.Database.ExecuteSqlRawAsync("set transaction read write");
            await db.Database.ExecuteSqlRawAsync("set transaction isolation level repeatable read");
            foreach (var (index, step) in steps.Index())
            {
                using var scope = step == Nobody ? null : As(step);
                if (step.EndsWith(" s", StringComparison.Ordinal))
                    await db.Database.ExecuteSqlRawAsync(step);
                else if (index % 2 == 0)
                    await SaveAsync(db, step);
                else
                    Save(db, step);
            }

            ambient?.Complete();
            await (transaction?.CommitAsync() ?? (kind == "sql" ? db.Database.ExecuteSqlRawAsync("commit") : Task.CompletedTask));
        }

        await AssertAttributedAsync(rig, 13);
    }

    [Fact]
    public async Task A_failed_save_and_a_retry_keep_the_context_and_a_failed_commit_is_reported()
    {
        await using var rig = await Rig.OnOwnServerAsync($"""
            {Schema}
            create sequence tries;
            create function flaky() returns trigger language plpgsql as $$ begin
                if nextval('tries') % 2 = 1 then raise 'again' using errcode = '40001'; end if; return new; end $$;
            create constraint trigger flaky after insert on items deferrable initially deferred
                for each row when (new.note = 'retried') execute function flaky();
            """);
        await rig.CatchUpAsync();
        await using (var retrying = Open(rig.Db, retries: true))
        using (As("retried"))
        {
            await SaveAsync(retrying, "retried");
            Save(retrying, "retried");
            Assert.Equal(4, await rig.Db.ScalarAsync<long>("select last_value from tries"));
        }

        await using var db = Open(rig.Db);
        using (As("ann"))
        {
            // EF rolls the failed save back to a savepoint of its own.
            await using var transaction = await db.Database.BeginTransactionAsync();
            db.AddRange(new Item { Id = -1, Note = "ann" }, new Item { Note = null! });
            await Assert.ThrowsAsync<DbUpdateException>(() => db.SaveChangesAsync());
            db.ChangeTracker.Clear();
            await SaveAsync(db, "ann");
            await transaction.CommitAsync();
        }

        // The deferred constraint makes the commit wait for this transaction, until the command times out.
        await using (var blocker = await rig.Db.OpenAsync())
        using (As("late"))
        {
            await blocker.RunAsync("begin; insert into items (note, code) values ('never', 7)");
            db.Database.SetCommandTimeout(1);
            db.Add(new Item { Note = "late", Code = 7 });
            var error = await Assert.ThrowsAnyAsync<Exception>(() => db.SaveChangesAsync());
            Assert.Contains(nameof(TimeoutException), error.ToString());
        }

        await AssertAttributedAsync(rig, 3);
    }

    [Fact]
    public async Task A_read_gets_no_transaction_id_and_works_on_a_standby_and_a_transaction_has_one_message()
    {
        await using var rig = await Rig.OnOwnServerAsync(Schema);
        await rig.Db.ExecuteAsync("select pg_create_logical_replication_slot('messages', 'pgoutput')", "create publication nothing");
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        using var scope = As("ann");

        foreach (var database in new[] { rig.Db, standby.Database(rig.Db.Name) })
        {
            var commands = new List<string>();
            await using var db = Open(database, spy: new Spy(commands));
            await using var transaction = await db.Database.BeginTransactionAsync();
            await db.Items.Where(item => item.Note.Length > 1 || item.Id > 1).CountAsync();
            await db.Database.SqlQueryRaw<string>("select md5('a')").ToListAsync();
            await db.Database.ExecuteSqlRawAsync("set transaction read only");
            await ((NpgsqlTransaction)transaction.GetDbTransaction()).SetAuditContextAsync(new() { ["user"] = "ann" });

            Assert.Equal([false, true], commands.Select(sql => sql.Contains("cdc.context")));
            Assert.Equal([true], await db.Database.SqlQueryRaw<bool>("select pg_current_xact_id_if_assigned() is null").ToListAsync());
        }

        await using var writer = Open(rig.Db);
        await using (var transaction = await writer.Database.BeginTransactionAsync())
        {
            await SaveAsync(writer, "ann");
            await SaveAsync(writer, "ann");
            await writer.Database.SqlQueryRaw<string>("select md5('a')").ToListAsync();
            await transaction.CommitAsync();
        }

        await rig.Db.ExecuteAsync("checkpoint");
        Assert.Equal(1, await rig.Db.ScalarAsync<long>("""
            select count(*) from pg_logical_slot_peek_binary_changes(
                'messages', null, null, 'proto_version', '1', 'publication_names', 'nothing', 'messages', 'true')
            where get_byte(data, 0) = ascii('M')
            """));
    }

    [Fact]
    public async Task One_call_gives_a_plain_transaction_its_context()
    {
        await using var rig = await StartAsync();
        await using var connection = await rig.Db.OpenAsync();
        await using var transaction = await connection.BeginTransactionAsync();

        await connection.RunAsync("select add('ann')");
        await transaction.SetAuditContextAsync(new() { ["user"] = "ann" });
        transaction.SetAuditContext(new() { ["user"] = "bob" });
        await connection.RunAsync("select add('bob')");
        transaction.SetAuditContext([]);
        await connection.RunAsync($"select add('{Nobody}')");
        await transaction.CommitAsync();

        await Assert.ThrowsAsync<InvalidOperationException>(() => transaction.SetAuditContextAsync(new() { ["user"] = "late" }));
        await AssertAttributedAsync(rig, 3);
    }

    [Fact]
    public async Task A_context_that_was_set_by_hand_passes_only_to_writes_that_have_none_of_their_own()
    {
        await using var rig = await StartAsync();
        await using var db = Open(rig.Db);

        foreach (var writesFirst in new[] { true, false })
        {
            await using var transaction = await db.Database.BeginTransactionAsync();
            var plain = (NpgsqlTransaction)transaction.GetDbTransaction();
            if (writesFirst)
                await SaveAsAnnAsync();
            await plain.SetAuditContextAsync(new() { ["user"] = "bob" });
            await plain.Connection!.RunAsync("select add('bob')");
            await SaveAsAnnAsync();
            await transaction.CommitAsync();
        }

        await using (var transaction = await db.Database.BeginTransactionAsync())
        {
            await ((NpgsqlTransaction)transaction.GetDbTransaction()).SetAuditContextAsync(new() { ["user"] = "eve" });
            await SaveAsync(db, "eve");
            await transaction.CommitAsync();
        }

        await AssertAttributedAsync(rig, 6);

        async Task SaveAsAnnAsync()
        {
            using (As("ann"))
                await SaveAsync(db, "ann");
        }
    }

    [Fact]
    public async Task The_manuals_SQL_for_other_languages_sets_the_context()
    {
        await using var rig = await Rig.CreateAsync("create table orders (id int primary key, status text)");
        var examples = Checkout.Read("docs/reference/audit-context.md").Split("```sql").Skip(1).Select(block => block.Split("```")[0]);

        await rig.CaptureAsync(["insert into orders values (7)", .. examples]);

        Assert.Equal([null, "ann", "bob", "eve"], rig.Sink.Events.Select(change => (string?)change["context"]?["user"]));
    }

    private static Task Sync(Action action)
    {
        action();
        return Task.CompletedTask;
    }

    [DbContext(typeof(Db))]
    [Migration("20240101000000_Seed")]
    internal sealed class Seed : Migration
    {
        public const string User = "deploy";

        protected override void Up(MigrationBuilder migrationBuilder)
        {
            migrationBuilder.Sql($"insert into items (note) values ('{User}');");
            migrationBuilder.Sql("create index concurrently on items (note);", suppressTransaction: true);
        }
    }
}
