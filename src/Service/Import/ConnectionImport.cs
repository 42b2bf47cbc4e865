using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Replication.Connections;

namespace CdcService.Import;

/// <summary>Imports how the database is reached.</summary>
internal static partial class ConnectionImport
{
    private const string Target = "source.connection";

    public static void Apply(Connector connector, JsonObject source)
    {
        var values = new Dictionary<string, string>();
        foreach (var key in (string[])["hostname", "port", "dbname", "user", "sslmode", "sslrootcert", "sslcert", "sslkey", "options"])
        {
            if (connector.Text($"database.{key}", Target) is { } value)
                values[key == "hostname" ? "host" : key] = value;
        }

        if (!values.ContainsKey("dbname") || !values.ContainsKey("host"))
            throw new CdcException(CdcErrorKind.Configuration, "The connector has no database.hostname or no database.dbname. Add them.");
        AddPassword(connector, values);
        AddTls(connector, values);
        if (connector.Choice("database.targetServerType", Target, "any", "primary", "master") is "primary" or "master")
            values["target_session_attrs"] = "primary";

        // A reference is quoted, because its value may contain spaces.
        source["connection"] = string.Join(' ', values.Select(pair => WithReference().Replace(ConnectionText.Join([pair]), "$1='$2'")));

        const string Factory = "database.connection.factory.class";
        if (connector.Map(Factory, "source.rdsIam") is not { } factory)
            return;
        if (factory.EndsWith(".PostgresAwsIamConnectionFactory", StringComparison.Ordinal))
            source["rdsIam"] = true;
        else
            connector.Block(Factory, "cdc cannot run Java code. Have source.connection get its password from a file or a command");
    }

    private static void AddPassword(Connector connector, Dictionary<string, string> values)
    {
        const string Key = "database.password";
        if (connector.Peek(Key) is { } password && References.IsOne(password))
        {
            values["password"] = connector.Text(Key, Target)!;
            return;
        }

        connector.Account(Key, "the variable PGPASSWORD");
        if (connector.Peek(Key) is not null)
            connector.Note("The password is not copied. Set PGPASSWORD, or put it in ~/.pgpass.");
    }

    private static void AddTls(Connector connector, Dictionary<string, string> values)
    {
        if (connector.Secret("database.sslpassword", Target, "PGSSLPASSWORD") is { } password)
            values["sslpassword"] = password;
        if (values.ContainsKey("sslkey"))
            connector.Note("sslkey must be a PEM file. Convert a .pk8 file with: openssl pkey -inform DER -in KEY.pk8 -out KEY.pem");

        // For the JDBC driver, ssl=true without a mode means a full check.
        if (connector.Flag("database.ssl", Target) == true)
            values.TryAdd("sslmode", "verify-full");

        const string Factory = "database.sslfactory";
        switch (connector.Map(Factory, Target))
        {
            case null or "org.postgresql.ssl.LibPQFactory":
            case "org.postgresql.ssl.NonValidatingFactory" when values.GetValueOrDefault("sslmode") is not ("verify-ca" or "verify-full"):
                break;
            default:
                connector.Block(Factory, "cdc cannot run Java code. Set sslmode and sslrootcert in source.connection");
                break;
        }
    }

    [GeneratedRegex(@"^(\w+)=([^'].*(?<=\$\{.*))$")]
    private static partial Regex WithReference();
}
