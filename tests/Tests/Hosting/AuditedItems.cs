using System.ComponentModel.DataAnnotations.Schema;
using System.Data.Common;
using System.Text.Json.Nodes;
using CdcService.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore.Diagnostics;

namespace CdcService.Tests;

/// <summary>A table in which each row's note names the user that its change must have, or is <see cref="Nobody"/>.</summary>
internal static class AuditedItems
{
    public const string Nobody = "nobody";
    public const string Schema = """
        create table items (id serial primary key, note text not null, code int unique deferrable initially deferred);
        create function add(who text) returns int language sql as 'insert into items (note) values (who) returning id';
        create procedure add_out(who text, out made int) language sql as 'insert into items (note) values (who) returning id';
        create procedure add_and_commit(who text) language plpgsql as 'begin commit; insert into items (note) values (who); end';
        """;

    public static string ConnectionOf(TestDatabase database) =>
        $"Host=127.0.0.1;Port={database.Server.Port};Username=postgres;Database={database.Name};GSS Encryption Mode=Disable;"
        + "Connection Idle Lifetime=2;Connection Pruning Interval=1";

    public static async Task<Rig> StartAsync()
    {
        var rig = await Rig.CreateAsync(Schema);
        rig.Options.Source.Tables = ["items"];
        await rig.CatchUpAsync();
        return rig;
    }

    public static Db Open(TestDatabase database, bool retries = false, Spy? spy = null) => new(new DbContextOptionsBuilder<Db>()
        .UseNpgsql(ConnectionOf(database), npgsql => _ = retries ? npgsql.EnableRetryOnFailure(2, TimeSpan.Zero, null) : null)
        .ConfigureWarnings(warnings => warnings.Throw(RelationalEventId.UnexpectedTrailingResultSetWhenSaving))
        .UseAuditContext()
        .UseAuditContext()
        .AddInterceptors(spy is null ? [] : [spy])
        .Options);

    public static IDisposable As(string user) => AuditContext.Begin(new() { ["user"] = user });

    public static void Save(Db db, string who)
    {
        db.Add(new Item { Note = who });
        Assert.Equal(1, db.SaveChanges());
    }

    public static async Task SaveAsync(Db db, string who)
    {
        var added = db.Add(new Item { Note = who });
        Assert.Equal(1, await db.SaveChangesAsync());
        Assert.True(added.Entity.Id > 0);
    }

    public static async Task AssertAttributedAsync(Rig rig, int changes)
    {
        await rig.CatchUpAsync();
        var events = rig.Sink.Events;
        Assert.Equal(events.Select(change => (string?)change["after"]!["note"]), events.Select(UserOf));
        Assert.Equal(changes, events.Count);

        static string UserOf(JsonNode change) => (string?)change["context"]?["user"] ?? Nobody;
    }

    public sealed class Db(DbContextOptions<Db> options) : DbContext(options)
    {
        public DbSet<Item> Items => Set<Item>();
    }

    [Table("items")]
    public sealed class Item
    {
        [Column("id")]
        public int Id { get; set; }

        [Column("note")]
        public required string Note { get; set; }

        [Column("code")]
        public int? Code { get; set; }
    }

    /// <summary>Collects the text of each query as it was sent.</summary>
    public sealed class Spy(List<string> commands) : DbCommandInterceptor
    {
        public override ValueTask<DbDataReader> ReaderExecutedAsync(
            DbCommand command, CommandExecutedEventData eventData, DbDataReader result, CancellationToken cancellationToken = default)
        {
            commands.Add(command.CommandText);
            return new(result);
        }
    }
}
