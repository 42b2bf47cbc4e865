namespace CdcService.Tests;

/// <summary>How the postgres sink follows the source's definitions, and lives with the target's.</summary>
[Trait("Suite", "Once")]
public sealed class PostgresSchemaTests
{
    private const string Start = """
        create type mood as enum ('sad', 'happy'); create type pair as (a int);
        create table items (id int primary key, note text, price text, size int, gone text default '', feeling mood, two pair);
        insert into items values (1, 'one', '$1', 1, 'kept', 'sad', row(1));
        create table keyed (a int primary key, b int); insert into keyed values (1, 1), (2, 1);
        create table first_name (id int primary key); insert into first_name values (1);
        create table dropped (id int primary key); insert into dropped values (1);
        create table swapped (id int primary key, x int, y text); insert into swapped values (1, 1, 'y');
        """;

    private static readonly string[] Migration =
    [
        "alter table items add added int default 5",
        "insert into items (id, note) values (2, 'two')",
        "alter table items rename note to title",
        "alter table items alter size type bigint; update items set size = 1e12",
        "alter table items alter price type numeric(6, 2) using substr(price, 2)::numeric",
        "alter table items drop gone",
        "alter type mood add value 'fine' before 'happy'",
        "insert into items (id, feeling) values (3, 'fine')",
        "alter type mood add value 'brief'",
        "insert into items (id, feeling) values (4, 'brief')",
        "alter type mood rename value 'brief' to 'lasting'",
        "alter type pair add attribute b text",
        "insert into items (id, two) values (5, (5, 'b'))",
        "alter table keyed drop constraint keyed_pkey, add c serial primary key; insert into keyed values (1, 2)",
        "alter table first_name rename to second_name",
        "drop table dropped",
        "alter table swapped rename x to z; alter table swapped rename y to x; alter table swapped rename z to y",
        "create table empty (id int primary key)",
    ];

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Migrations_are_followed_and_nothing_is_dropped(bool isRunning)
    {
        await using var trial = await ReplicaTrial.CreateAsync(Start);
        var target = trial.Target;
        await trial.ApplyAsync();
        await target.ExecuteAsync(
            "create index by_note on items (note); create index own on first_name (id); alter table items alter gone set not null");
        string[] tables = ["items", "keyed", "second_name", "swapped", "empty"];
        if (isRunning)
        {
            await trial.Rig.StartAsync();
            await trial.Source.ExecuteAsync(Migration);
            await trial.ConvergedAsync(tables);
            await trial.Source.ExecuteAsync("alter table empty add later date");
            await trial.Rig.Until(async () => await trial.ColumnsAsync("empty") == "id integer, later date");
            await trial.Rig.StopAsync();
        }

        await trial.ApplyAsync(isRunning ? [] : Migration);

        await trial.AssertEqualAsync(tables);
        Assert.Equal(
            "id integer, title text, price_old text, size bigint, gone text, feeling mood, two pair, added integer, price numeric(6,2)",
            await trial.ColumnsAsync("items"));
        Assert.Equal("(kept,$1)", await target.ScalarAsync<string>("select (gone, price_old)::text from items where id = 1"));
        Assert.StartsWith("{sad,fine,happy,", await target.ScalarAsync<string>("select enum_range(null::mood)::text"));
        Assert.Equal(1, await target.ScalarAsync<long>("select count(*) from dropped"));
        Assert.Equal(
            ["items (title)", "keyed (c)", "second_name (id)"],
            await target.ColumnAsync<string>(
                "select tablename || ' ' || substring(indexdef from '\\(.*') from pg_indexes"
                + " where indexname in ('by_note', 'own') or tablename = 'keyed' order by 1"));
        Assert.True((await trial.Rig.VerifyAsync("copy")).IsOk);
    }

    [Fact]
    public async Task A_table_that_the_user_made_takes_masks_and_keeps_its_identity_generated_and_own_columns()
    {
        const string Schema = """
            create table users (
                id int generated always as identity primary key, ticket int generated always as identity, card bigint, seat int unique,
                twice int generated always as (seat * 2) stored, country text);
            create table visits (id uuid primary key, day date);
            """;
        await using var trial = await ReplicaTrial.CreateAsync(
            Schema,
            Schema.Replace("visits (id uuid primary key, day date)", "visits (id uuid, day date) partition by range (day)")
            + "create table visits_all partition of visits default; alter table users add own serial");
        trial.Rig.SetRules("""
            { 'rules': [{ 'tables': ['users'], 'mask': { 'card': { 'keepLast': 2 } }, 'where': { 'country': 'de' } },
                        { 'tables': ['visits'], 'mask': { 'id': { 'hashKey': '0123456789abcdef' } } }] }
            """);
        await trial.ApplyAsync(
            "insert into users (card, seat, country) values (1111, 1, 'de'), (2222, 2, 'de'), (3333, 3, 'de'), (4444, 4, 'fr')",
            "insert into visits values (gen_random_uuid(), '2026-01-01'), (gen_random_uuid(), '2026-01-02')");
        await trial.ApplyAsync("update users set id = default where id = 1", "update users set ticket = default where id = 2");
        await trial.ApplyAsync(
            "update users set seat = null where id = 2; update users set seat = 2 where id = 5; update users set seat = 1 where id = 2",
            "update users set country = 'fr' where id = 3",
            "delete from visits where day = '2026-01-01'; update visits set id = gen_random_uuid()");

        Assert.Equal(
            ["(2,5,****22,1,2,de,2)", "(5,1,****11,2,4,de,1)"],
            await trial.Target.ColumnAsync<string>("select users::text from users order by id"));
        Assert.Equal(2, await trial.Target.ScalarAsync<long>("select count(*) from pg_attribute where attidentity = 'a' and attnum < 3"
            + " and attrelid = 'users'::regclass"));
        Assert.Equal([64], await trial.Target.ColumnAsync<int>("select length(id) from visits"));
        Assert.True((await trial.Rig.VerifyAsync("copy")).IsOk);
    }

    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task Copies_pass_foreign_keys_and_triggers_fire_only_without_the_replica_role(bool isOrdinaryRole)
    {
        const string Schema = """
            create table parents (id int primary key);
            create table children (id int primary key, parent int references parents on delete cascade);
            create table cousins (id int primary key, parent int references parents deferrable);
            """;
        const string TargetSchema = $"""
            {Schema} create table fired (id int);
            create function note() returns trigger language plpgsql as 'begin insert into fired values (new.id); return new; end';
            create trigger note after insert on children for each row execute function note();
            """;
        await using var trial = await ReplicaTrial.CreateAsync(Schema, isOrdinaryRole ? "" : TargetSchema);
        if (isOrdinaryRole)
            await trial.ConnectAsOwnerAsync(TargetSchema);
        await trial.Source.ExecuteAsync("insert into parents values (1); insert into children values (1, 1), (2, 1)");
        await trial.Source.ExecuteAsync("insert into cousins values (1, 1)");

        // The children come first, and the parents are later emptied and sent again by themselves.
        trial.Sink.Tables = ["children", "cousins"];
        await trial.ApplyAsync();
        trial.Sink.Tables = null;
        await trial.ApplyAsync();
        await trial.Rig.BackfillAsync("parents", truncate: true);
        await trial.ApplyAsync();

        await trial.AssertEqualAsync("parents", "children", "cousins");
        Assert.Equal(isOrdinaryRole ? 2 : 0, await trial.Target.ScalarAsync<long>("select count(*) from fired"));
        Assert.Equal(2, await trial.Target.ScalarAsync<long>("select count(*) from pg_constraint where contype = 'f'"));
        Assert.Equal(isOrdinaryRole ? 2 : 0, trial.Rig.Log.Count("VALIDATE CONSTRAINT"));
        await trial.Target.ExecuteAsync(DoctorFixes.StatementsIn(trial.Rig.Log.ToString()));
        Assert.True(await trial.Target.ScalarAsync<bool>("select bool_and(convalidated) from pg_constraint"));
    }

    [Fact]
    public async Task A_renamed_or_widened_key_and_a_replaced_table_lose_nothing_and_only_the_right_composite_grows()
    {
        await using var trial = await ReplicaTrial.CreateAsync($"""
            {Rig.Items}; insert into items values (1, 'a');
            create table again (id int primary key); insert into again values (1);
            create type one as (a int); create type two as (a int); create table pairs (id int primary key, x one, y two);
            """);
        await trial.ApplyAsync();
        await trial.Target.ExecuteAsync("alter table items add own text; update items set own = 'mine'");
        await trial.ApplyAsync(
            "alter table items rename id to number; alter table items alter number type bigint",
            "drop table again; create table again (id int primary key); insert into again values (2)",
            "alter type two add attribute b int",
            "insert into pairs values (1, row(1), (2, 2))",
            "alter type one add attribute b int",
            "insert into pairs values (2, (1, 1), (2, 2))");

        await trial.AssertEqualAsync("items", "again", "pairs");
        Assert.Equal("mine", await trial.Target.ScalarAsync<string>("select own from items"));
        Assert.Equal([1], await trial.Target.ColumnAsync<int>("select id from again_old"));
    }

    [Fact]
    public async Task What_the_user_made_refuses_a_row_or_a_mask_and_is_left_as_it_is()
    {
        await using var trial = await ReplicaTrial.CreateAsync(
            """
            create type mood as enum ('sad'); create table items (id int primary key, note text, feeling mood);
            create table orders (id int primary key, buyer int)
            """,
            """
            create type own as enum ('fine'); create table items (id int primary key, note own);
            create table orders (id int primary key, buyer int not null references items);
            create function refuse() returns trigger language plpgsql as $$ begin
                if new.id = 2 then raise 'secret' using errcode = '45000'; elsif new.id = 4 then perform from absent; end if;
                return new;
            end $$;
            create trigger refuse before insert on items for each row execute function refuse();
            alter table items enable always trigger refuse
            """);
        var refusals = new List<string>();
        trial.Sink.DeadLetter = (_, refusal, _) =>
        {
            refusals.Add(refusal.Message);
            return default;
        };
        trial.Sink.Tables = ["items"];
        await trial.ApplyAsync();
        await trial.ApplyAsync("insert into items values (1, 'secret'), (2, 'fine'), (3, 'fine')");

        Assert.Equal([3], await trial.Target.ColumnAsync<int>("select id from items"));
        Assert.Equal("{fine}", await trial.Target.ScalarAsync<string>("select enum_range(null::own)::text"));
        Assert.Contains(refusals, refusal => refusal.Contains("SQLSTATE 45000"));
        Assert.DoesNotContain("secret", string.Concat(refusals) + trial.Rig.Log);

        await trial.Source.ExecuteAsync("insert into items values (4, 'fine')");
        await trial.Rig.FailsAsync(CdcErrorKind.Failure, "\"absent\" does not exist");

        trial.Sink.Tables = ["orders"];
        trial.Rig.SetRules("{ 'rules': [{ 'tables': ['orders'], 'mask': { 'buyer': { 'keepLast': 1 } } }] }");
        await trial.Rig.FailsAsync(CdcErrorKind.Failure, "orders_buyer_fkey");
        Assert.Equal("id integer, buyer integer", await trial.ColumnsAsync("orders"));
    }
}
