using System.Net.Http.Headers;
using System.Reflection;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using CdcService.Replication;
using Confluent.SchemaRegistry;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Makes Confluent's registry client, with cdc's own HTTP clients inside.</summary>
/// <remarks>
/// Given an authority to trust, Confluent's own would accept any chain that merely contains its certificate, for any host name.
/// They would also follow redirects. No public member replaces them, which is why the package reference stays below the next major
/// version.
/// </remarks>
internal static class RegistryConnection
{
    private const BindingFlags Private = BindingFlags.Instance | BindingFlags.NonPublic;

    /// <exception cref="CdcException">A certificate cannot be read.</exception>
    public static CachedSchemaRegistryClient Open(SchemaRegistryOptions options)
    {
        var identity = IdentityOf(options);

        // MaxRetries counts the first attempt too. The pipeline does the waiting between attempts.
        var config = new SchemaRegistryConfig { Url = options.Url.Replace(" ", ""), MaxRetries = 1, RetriesWaitMs = 1 };
        var registry = new CachedSchemaRegistryClient(config);
        var service = typeof(CachedSchemaRegistryClient).GetField("restService", Private)!.GetValue(registry)!;
        var serviceType = Type.GetType("Confluent.SchemaRegistry.RestService, Confluent.SchemaRegistry")!;
        var clients = (List<HttpClient>)serviceType.GetField("clients", Private)!.GetValue(service)!;
        for (var i = 0; i < clients.Count; i++)
        {
            using var replaced = clients[i];
            clients[i] = HttpClients.Create(TimeSpan.FromSeconds(10), options.CaCertificate, identity);
            clients[i].BaseAddress = replaced.BaseAddress;
            clients[i].DefaultRequestHeaders.Authorization = AuthorizationOf(options);
        }

        return registry;
    }

    private static AuthenticationHeaderValue? AuthorizationOf(SchemaRegistryOptions options)
    {
        if (options.BearerToken is { } token)
            return new("Bearer", token);
        return options.Username is { } user ? HttpClients.Basic($"{user}:{options.Password}") : null;
    }

    private static X509Certificate2Collection? IdentityOf(SchemaRegistryOptions options)
    {
        try
        {
            return options.ClientCertificate is { } path
                ? X509CertificateLoader.LoadPkcs12CollectionFromFile(path, options.ClientCertificatePassword)
                : null;
        }
        catch (Exception e) when (e is CryptographicException or IOException)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"schemaRegistry.clientCertificate cannot be read: {e.Message.TrimEnd('.')}. It must be a PKCS #12 file.");
        }
    }
}
