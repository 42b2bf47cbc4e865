using CdcService.Replication.Connections;
using CdcService.Replication.Errors;

namespace CdcService.Tests;

public sealed class ReplicationClientTests
{
    [Fact]
    public async Task A_connection_that_breaks_between_two_reads_is_one_to_make_again()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.CatchUpAsync();
        await rig.Db.Until($"select not active from pg_replication_slots where slot_name = '{rig.Slot}'");
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await using var database = await SourceDatabase.ConnectAsync(rig.Db.Url, default);
        await using var client = await ReplicationClient.ConnectAsync(database, default);
        var stream = client.Start(rig.Slot, ["cdc"], default, streaming: false);
        await stream.ReadAsync().InTime();

        // A status update that cannot be sent breaks it in the same way.
        stream.Abort();

        await Assert.ThrowsAsync<SourceUnavailableException>(() => stream.ReadAsync().InTime());
    }

    [Fact]
    public async Task Slots_are_created_and_dropped_and_a_temporary_one_ends_with_its_connection()
    {
        await using var rig = await Rig.CreateAsync();
        await using var database = await SourceDatabase.ConnectAsync(rig.Db.Url, default);
        await using (var client = await ReplicationClient.ConnectAsync(database, default))
        {
            var created = await client.CreateSlotAsync(rig.Slot, temporary: false, failover: false, default);
            Assert.Equal(created.Start, await rig.ConfirmedAsync());
            await client.DropSlotAsync(rig.Slot, default);
            Assert.Null(await SlotInfo.FindAsync(database, rig.Slot, default));

            await client.CreateSlotAsync(rig.Slot, temporary: true, failover: false, default);
            Assert.Equal(client.Pid, (await SlotInfo.FindAsync(database, rig.Slot, default))!.ActivePid);
        }

        await Wait.Until(async () => await SlotInfo.FindAsync(database, rig.Slot, default) is null);
    }

    [Fact]
    public async Task A_promoted_server_tells_where_it_left_its_old_timeline()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        await standby.PromoteAsync();
        await using var database = await SourceDatabase.ConnectAsync(standby.Database().Url, default);
        await using var client = await ReplicationClient.ConnectAsync(database, default);

        var identity = await client.IdentifyAsync(default);

        Assert.Equal(await rig.Db.ScalarAsync<string>("select system_identifier::text from pg_control_system()"), identity.SystemId);
        Assert.Equal(2u, identity.Timeline);
        Assert.Equal(await standby.Database().ScalarAsync<string>("select pg_last_wal_replay_lsn()::text"), identity.Forks[1].ToString());
    }

    [Fact]
    public async Task Slot_creation_names_the_transaction_it_waits_for_and_leaves_no_slot_when_stopped()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await using var open = await rig.Db.OpenAsync();
        await open.RunAsync("begin; insert into items values (1)");

        rig.Start();
        await rig.LoggedAsync($"of process {open.ProcessID}");
        await rig.StopAsync();

        await rig.Db.Until("select count(*) = 0 from pg_replication_slots");
    }

    [Theory]
    [InlineData("postgres://a%40b:p%3Aw;%2F@db.example:5433/my%20db?sslmode=verify-full", "db.example:5433|a@b|p:w;/|my db|VerifyFull")]
    [InlineData("postgresql://u@[::1]:5433,other/db", "::1:5433,other:5432|u||db|Prefer")]
    [InlineData("postgres:///db?host=%2Fvar%2Frun&port=5434&user=u", "/var/run:5434|u||db|Prefer")]
    [InlineData("Host=h;Port=5433;Username=u;Password='a;b';Database=db;SSL Mode=Require", "h:5433|u|a;b|db|Require")]
    public void A_connection_is_a_url_or_an_Npgsql_string(string text, string expected)
    {
        var settings = ConnectionText.Parse(text);

        var hosts = string.Join(',', ConnectionText.Hosts(settings).Select(host => $"{host.Host}:{host.Port}"));
        Assert.Equal(expected, $"{hosts}|{settings.Username}|{settings.Password}|{settings.Database}|{settings.SslMode}");
    }

    [Theory]
    [InlineData("postgres://u:hunter2@h:port/db")]
    [InlineData("postgres://u:hunter2/x@h/db")]
    [InlineData("postgres://u@h/db?hunter2")]
    [InlineData("postgres://u:hunter2@h/db?sslmode=hunter2")]
    [InlineData("Host=h;Password=a;hunter2=x")]
    [InlineData("mysql://u:hunter2@h/db")]
    [InlineData("")]
    public void A_wrong_connection_is_refused_without_repeating_it(string text)
    {
        var error = Assert.Throws<CdcException>(() => ConnectionText.Parse(text));

        Assert.Equal(CdcErrorKind.Configuration, error.Kind);
        Assert.DoesNotContain("hunter2", error.ToString());
    }
}
