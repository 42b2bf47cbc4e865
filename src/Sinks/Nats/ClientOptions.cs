using CdcService.Replication;
using NATS.Client.Core;

namespace CdcService.Sinks.Nats;

/// <summary>Turns a sink's options into the client's.</summary>
internal static class ClientOptions
{
    // The doctor gives a sink ten seconds, and should hear the cause before they are over.
    private static readonly TimeSpan LongestConnect = TimeSpan.FromSeconds(4);

    public static NatsOpts Of(NatsSinkOptions options, NatsUrls servers)
    {
        var requiresTls = servers.RequiresTls || (options.CaCertificate ?? options.ClientCertificate) is not null;
        return new NatsOpts
        {
            Url = servers.ToString(),
            Name = "cdc",
            AuthOpts = LoginOf(options, servers),
            TlsOpts = new NatsTlsOpts
            {
                Mode = requiresTls ? TlsMode.Require : TlsMode.Prefer,
                CaFile = Existing("caCertificate", options.CaCertificate),
                CertFile = Existing("clientCertificate", options.ClientCertificate),
                KeyFile = Existing("clientKey", options.ClientKey ?? options.ClientCertificate),
            },
            ConnectTimeout = options.Timeout < LongestConnect ? options.Timeout : LongestConnect,
            RequestTimeout = options.Timeout,
            CommandTimeout = options.Timeout,
        };
    }

    private static NatsAuthOpts LoginOf(NatsSinkOptions options, NatsUrls servers)
    {
        if (options.Username is not null)
            return new() { Username = options.Username, Password = options.Password };
        if (options.Token is not null)
            return new() { Token = options.Token };
        if (options.CredentialsFile is not null)
            return new() { CredsFile = WithCredentials(options.CredentialsFile) };
        if (options.NkeySeed is not null)
            return new() { Seed = options.NkeySeed, NKey = PublicKeyOf(options.NkeySeed) };
        return servers.Login switch
        {
            [var user, var password] => new() { Username = user, Password = password },
            [var token] => new() { Token = token },
            _ => NatsAuthOpts.Default,
        };
    }

    private static string PublicKeyOf(string seed)
    {
        try
        {
            using var keys = NATS.NKeys.KeyPair.FromSeed(seed);
            return keys.GetPublicKey();
        }
        catch (Exception e) when (e is not OutOfMemoryException)
        {
            // The library's message could quote a part of the seed.
            throw new CdcException(CdcErrorKind.Configuration, "A NATS sink's nkeySeed is not a seed. That of a user begins with SU.");
        }
    }

    private static string WithCredentials(string path)
    {
        var text = File.ReadAllText(Existing("credentialsFile", path)!);
        if (text.Contains("NATS USER JWT", StringComparison.Ordinal) && text.Contains("USER NKEY SEED", StringComparison.Ordinal))
            return path;
        throw new CdcException(CdcErrorKind.Configuration, $"A NATS sink's credentialsFile {path} lacks a user's JWT or its seed.");
    }

    private static string? Existing(string setting, string? path) => path is null || File.Exists(path)
        ? path
        : throw new CdcException(CdcErrorKind.Configuration, $"A NATS sink's {setting} cannot be read: there is no file {path}.");
}
