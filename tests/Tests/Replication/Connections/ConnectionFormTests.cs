using System.Security.Cryptography.X509Certificates;
using CdcService.Replication.Connections;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ConnectionFormTests
{
    [Theory]
    [InlineData("postgres://u%40x:p%3A%2F+w@h:5433/d%20b?application_name=a", "", "h:5433 u@x p:/+w d b Prefer")]
    [InlineData(
        "postgresql://[::1]:5433,b,[2001:db8::2]/d?sslmode=verify-full",
        "",
        "::1:5433,b:5432,2001:db8::2:5432   d VerifyFull")]
    [InlineData("postgres://u:2024?pw@h/d", "", "h:5432 u 2024?pw d Prefer")]
    [InlineData("postgres://%2Fvar%2Frun/d", "", "/var/run:5432   d Prefer")]
    [InlineData("postgres:///d?host=/tmp&port=1&ssl=true", "", "/tmp:1   d Require")]
    [InlineData(@"host = a,b port=1,2 user='o\'neil' password='a b;c=\\' dbname=d\ e", "", @"a:1,b:2 o'neil a b;c=\ d e Prefer")]
    [InlineData("host=h password=a;b=c sslmode=require sslrootcert=ca.pem", "", "h:5432  a;b=c  VerifyCA")]
    [InlineData("host=h;port=7;username=u;database=d", "", "h:7 u  d Prefer")]
    [InlineData("Host=h;SSL Mode=Disable", "PGPORT=9 PGUSER=e PGSSLMODE=require PGHOST=other", "h:9 e   Disable")]
    [InlineData("postgres://", "PGHOST=a,b PGPORT=9 PGUSER=e PGPASSWORD=p PGDATABASE=d PGSSLMODE=verify-ca", "a:9,b:9 e p d VerifyCA")]
    [InlineData("host=name hostaddr=10.0.0.1 sslrootcert=system", "", "name:5432    VerifyFull")]
    public void Each_form_gives_what_libpq_would(string text, string variables, string expected)
    {
        var environment = variables.Split(' ', StringSplitOptions.RemoveEmptyEntries)
            .Select(pair => pair.Split('='))
            .ToDictionary(pair => pair[0], pair => pair[1]);

        var settings = ConnectionText.Parse(text, environment.GetValueOrDefault);

        var hosts = string.Join(',', ConnectionText.Hosts(settings).Select(host => $"{host.Host}:{host.Port}"));
        Assert.Equal(expected, $"{hosts} {settings.Username} {settings.Password} {settings.Database} {settings.SslMode}");
    }

    [Theory]
    [InlineData("host=h password='hunter2", "cannot be read")]
    [InlineData("host=h hunter=2", "has a parameter that is not one of")]
    [InlineData("postgres://u:hunter2@h:99999/d", "has a port")]
    [InlineData("host=a,b,c port=1,2 password=hunter2", "more or fewer ports")]
    [InlineData("service=hunter2", "in no service file")]
    [InlineData("postgres://u:hunter2@h/d?sslmode=maybe", "cannot be read")]
    public void A_wrong_one_is_refused_without_being_repeated(string text, string message)
    {
        var error = Assert.Throws<CdcException>(() => ConnectionText.Parse(text));

        Assert.Contains(message, error.Message);
        Assert.DoesNotContain("hunter", error.ToString());
    }

    [Theory]
    [InlineData("postgres://u:hun@ter2@h:1/d?password=hunter2&sslmode=require", "postgres://u@h:1/d?sslmode=require")]
    [InlineData("postgres://h:1/d?sslmode=require&password=hunter2", "postgres://h:1/d?sslmode=require")]
    [InlineData("host=h password='hunter 2' user='a b'", "host=h user='a b'")]
    [InlineData("postgres://u:2024?pw@h/d", "postgres://u@h/d")]
    [InlineData("Host=h;Pwd=hunter2", "Host=h")]
    public void A_password_can_be_taken_out_of_each_form(string text, string expected) =>
        Assert.Equal((expected, true), ConnectionText.WithoutPassword(text));

    [Fact]
    public async Task A_server_with_SCRAM_and_TLS_is_reached_in_every_way_and_a_wrong_name_or_authority_is_refused()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            $"{Rig.Items}; create role scram login superuser password 'p:w d'; create role holder login superuser");
        var files = rig.Cdc.Directory;
        var data = rig.Server.DataDirectory;
        var port = rig.Server.Port;
        using X509Certificate2 authority = Certificates.Write(files["ca"], "authority");
        using X509Certificate2 other = Certificates.Write(files["other"], "other");
        Certificates.Write(Path.Combine(data, "server"), "localhost", authority).Dispose();
        Certificates.Write(files["client"], "holder", authority).Dispose();
        await File.WriteAllLinesAsync(
            Path.Combine(data, "pg_hba.conf"),
            [
                "local all all scram-sha-256",
                "hostssl all holder all cert",
                "hostssl all scram all scram-sha-256",
                "host all postgres all trust",
            ]);
        File.Copy(files["ca.crt"], Path.Combine(data, "ca.crt"));
        await rig.Server.RestartWithAsync("ssl = on", "ssl_ca_file = 'ca.crt'", $"unix_socket_directories = '{data}'");
        await File.WriteAllTextAsync(files["pgpass"], $"# note\n\\*:*:*:*:not a wildcard\nlocalhost:{port}:*:scram:p\\:w d\n");
        await File.WriteAllTextAsync(
            files["services"],
            $"[first]\nport=1\n[shop]\n# note\nhost=localhost\nport={port}\nuser=scram\n[last]\nport=2\n");
        var rest = $"port={port} dbname={rig.Db.Name}";
        var scram = "user=scram password='p:w d'";

        foreach (var mode in new[] { "prefer", "require", "verify-ca", "verify-full" })
        {
            Assert.Null(await RefusalAsync(
                $"host=localhost {rest} {scram} sslmode={mode} sslrootcert={files["ca.crt"]} channel_binding=require"));
        }

        Assert.Null(await RefusalAsync($"host=localhost {rest} {scram} sslmode=allow"));
        Assert.Null(await RefusalAsync($"host=127.0.0.1 {rest} {scram} sslmode=verify-ca sslrootcert={files["ca.crt"]}"));
        Assert.Null(await RefusalAsync($"host=localhost {rest} user=holder sslcert={files["client.crt"]} sslkey={files["client.key"]}"));
        Assert.Null(await RefusalAsync($"host={data} {rest} user=scram passfile={files["pgpass"]} sslmode=require"));
        Assert.Null(await RefusalAsync(
            $"postgres://scram:p%3Aw%20d@127.0.0.1:{PostgresServer.FreePort()},localhost:{port}/{rig.Db.Name}"
            + "?target_session_attrs=read-write"));
        Assert.Contains(
            "Check sslmode, the host name",
            await RefusalAsync($"host=127.0.0.1 {rest} {scram} sslmode=verify-full sslrootcert={files["ca.crt"]}"));
        Assert.Contains(
            "Check sslmode, the host name",
            await RefusalAsync($"host=localhost {rest} {scram} sslmode=require sslrootcert={files["other.crt"]}"));
        Assert.Contains("pg_hba.conf", await RefusalAsync($"host=localhost {rest} {scram} sslmode=disable"));
        Assert.Contains("certificate", await RefusalAsync($"host=localhost {rest} user=holder sslmode=require"));
        Assert.Contains("PGPASSWORD", await RefusalAsync($"host=localhost {rest} user=scram sslmode=require"));

        // The program can connect with settings that come only from environment variables and files.
        rig.Options.Source.Connection = "postgres://";
        rig.ConfigureProgram();
        rig.Cdc.Environment["PGSERVICE"] = "shop";
        rig.Cdc.Environment["PGSERVICEFILE"] = files["services"];
        rig.Cdc.Environment["PGPASSFILE"] = files["pgpass"];
        rig.Cdc.Environment["PGDATABASE"] = rig.Db.Name;
        rig.Cdc.Environment["PGSSLMODE"] = "verify-full";
        rig.Cdc.Environment["PGSSLROOTCERT"] = files["ca.crt"];
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.Cdc.CatchUpAsync();
        Assert.Single(rig.Cdc.Lines());

        // A password in a file is read again once the server no longer takes the old one.
        await File.WriteAllTextAsync(files["password"], "p:w d\n");
        rig.Options.Source.Connection = "password='${file:password}'";
        rig.ConfigureProgram();
        using var service = rig.Cdc.Start("run");
        await service.LoggedAsync("Streaming");
        await rig.Db.ExecuteAsync(
            "alter role scram password 'hunter2'",
            "select pg_terminate_backend(pid) from pg_stat_activity where usename = 'scram'",
            "insert into items values (2)");
        await service.LoggedAsync("password authentication failed");
        await File.WriteAllTextAsync(files["password"], "hunter2");
        await Wait.Until(() => rig.Cdc.Lines().Count == 2);
        var stateFiles = Directory.GetFiles(files[".cdc"], "*.json");
        Assert.DoesNotContain("hunter2", service.Errors + string.Concat(stateFiles.Select(File.ReadAllText)));
    }

    private static async Task<string?> RefusalAsync(string connection)
    {
        var error = await Record.ExceptionAsync(async () =>
        {
            await using var database = await SourceDatabase.ConnectAsync(connection, default);
            await using var client = await ReplicationClient.ConnectAsync(database, default);
            await client.IdentifyAsync(default);
        });
        if (error is null)
            return null;
        return ErrorPolicy.Explain(error)?.Message ?? $"{error}";
    }
}
