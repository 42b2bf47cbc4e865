using System.Net;
using System.Text.Json;
using CdcService.Replication;
using Confluent.SchemaRegistry;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>
/// A schema registry. Its calls block, since each schema needs only one. A refusal stops the sink, and any other failure is an
/// <see cref="IOException"/>, after which the pipeline tries again.
/// </summary>
internal sealed class RegistryClient : ISchemaStore, IDisposable
{
    private const int MostRemembered = 20_000;

    private readonly SchemaRegistryOptions _options;
    private readonly CachedSchemaRegistryClient _client;
    private readonly Dictionary<(string Subject, string Schema), int> _ids = [];

    /// <exception cref="CdcException">The options are wrong.</exception>
    public RegistryClient(SchemaRegistryOptions options)
    {
        Validate(options);
        _options = options;
        _client = RegistryConnection.Open(options);
    }

    /// <exception cref="CdcException">The options are wrong.</exception>
    public static void Validate(SchemaRegistryOptions options)
    {
        foreach (var text in options.Url.Split(',', StringSplitOptions.TrimEntries))
        {
            if (!Uri.TryCreate(text, UriKind.Absolute, out var url) || url is not { Scheme: "http" or "https", UserInfo: "" })
                throw Invalid("A schema registry's url must be an http or https URL. Put its user in username and password.");
        }

        if (options is { Username: not null, BearerToken: not null })
            throw Invalid("A schema registry takes a username or a bearerToken. Keep one.");
    }

    public int IdOf(string subject, string schema, RegistryFormat format)
    {
        if (_ids.TryGetValue((subject, schema), out var id))
            return id;
        if (_ids.Count >= MostRemembered)
            _ids.Clear();
        var type = format == RegistryFormat.Avro ? SchemaType.Avro : SchemaType.Json;
        return _ids[(subject, schema)] = Register(subject, new Schema(schema, type));
    }

    public string SchemaOf(int id) => Call(() => _client.GetSchemaAsync(id)).SchemaString;

    /// <summary>Shows that the registry answers and takes the credentials.</summary>
    public void Check() => Call(_client.GetAllSubjectsAsync);

    public void Dispose() => _client.Dispose();

    private static CdcException Invalid(string message) => new(CdcErrorKind.Configuration, message);

    private static bool IsRefusal(Exception? error) => error is SchemaRegistryException
    {
        Status: HttpStatusCode.Conflict or HttpStatusCode.UnprocessableEntity or HttpStatusCode.NotFound or HttpStatusCode.BadRequest,
    };

    private static T Call<T>(Func<Task<T>> call)
    {
        try
        {
            return Task.Run(call).GetAwaiter().GetResult();
        }
        catch (SchemaRegistryException e) when (e.Status is HttpStatusCode.Unauthorized or HttpStatusCode.Forbidden)
        {
            throw new IOException($"the schema registry answers {(int)e.Status}; check its credentials and their rights", e);
        }
        catch (HttpRequestException e) when (e.Message.Contains("] Unauthorized", StringComparison.Ordinal))
        {
            throw new IOException("the schema registry answers 401; check its credentials", e);
        }
        catch (Exception e) when (e is HttpRequestException or TaskCanceledException or Newtonsoft.Json.JsonException)
        {
            throw new IOException($"the schema registry fails: {e.GetBaseException().Message.TrimEnd('.')}", e);
        }
    }

    private int Register(string subject, Schema schema)
    {
        try
        {
            return _options.AutoRegister
                ? Call(() => _client.RegisterSchemaAsync(subject, schema))
                : Call(() => _client.GetSchemaIdAsync(subject, schema));
        }
        catch (IOException e) when (IsRefusal(e.InnerException))
        {
            var refusal = (SchemaRegistryException)e.InnerException!;
            var fix = refusal.Status switch
            {
                HttpStatusCode.Conflict => "Relax the subject's compatibility level, exclude the column, or give the table another topic.",
                HttpStatusCode.NotFound when !_options.AutoRegister => "Register it, or set schemaRegistry.autoRegister.",
                HttpStatusCode.NotFound => "Check schemaRegistry.url.",
                _ => "Check the names of the table and its columns, and the subject's mode.",
            };
            throw new SchemaRefusedException(
                $"The schema registry does not take the schema for the subject {subject}: {refusal.Message.TrimEnd('.')}. "
                + $"{DifferenceFromLatest(subject, schema)}{fix}",
                refusal);
        }
    }

    /// <summary>The registry's own message has a path into the schema, and may not name the column.</summary>
    private string DifferenceFromLatest(string subject, Schema schema)
    {
        try
        {
            var latest = Call(() => _client.GetLatestSchemaAsync(subject));
            var columns = SchemaDifference.Between(latest.SchemaString, schema.SchemaString);
            return columns.Count == 0 ? "" : $"It differs from version {latest.Version} in the column(s) {string.Join(", ", columns)}. ";
        }
        catch (Exception e) when (e is IOException or JsonException)
        {
            return "";
        }
    }
}
