using System.Text;
using System.Text.Json;
using CdcService.Replication.Copying;
using CdcService.Replication.Primitives;
using CdcService.Replication.Requests;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>
/// Keeps each event that one sink refuses as a file, called a dead letter, until <see cref="PipelineAdmin.ReplayAsync"/> asks for
/// it to be sent again. docs/operations/failures.md describes the files' format.
/// </summary>
/// <param name="root">The parent directory. The sink's letters go in a subdirectory that has the sink's name.</param>
/// <param name="sink">The sink's name.</param>
/// <param name="nativeFormat">
/// A <c>new JsonFormat()</c>, from the package of the built-in sinks. Letters in any other format cannot be replayed.
/// </param>
public sealed class DeadLetterDirectory(string root, string sink, ChangeFormat nativeFormat)
{
    private const int Version = 1;
    private const string ErasedError = "The row was erased.";
    private readonly string _directory = Path.Combine(root, sink);

    internal string Sink => sink;

    /// <summary>Durably keeps one event. Assign it to <see cref="SinkRegistration.DeadLetter"/>.</summary>
    public ValueTask KeepAsync(Change change, SinkException refusal, CancellationToken cancellationToken)
    {
        using var letter = new MemoryStream();
        using (var json = new Utf8JsonWriter(letter))
        {
            json.WriteStartObject();
            json.WriteNumber("version", Version);
            json.WriteString("sink", sink);
            json.WriteString("refusedAt", DateTime.UtcNow);
            json.WriteString("error", refusal.Message);

            // The keys are also kept as PostgreSQL's text, because for some types that text cannot be recovered from the event's JSON.
            json.WriteStartArray("keys");
            var keys = new[] { change.OldKey, change.Key }
                .OfType<Row>()
                .Where(_ => !change.Table!.HidesKey);
            foreach (var key in keys)
            {
                json.WriteStartArray();
                foreach (var value in key)
                    json.WriteStringValue(value.Text);
                json.WriteEndArray();
            }

            json.WriteEndArray();
            json.WritePropertyName("event");
            var encoded = change.Encode(nativeFormat).Span;
            if (BadBytes.AreIn(encoded))
                encoded = Encoding.UTF8.GetBytes(BadBytes.Replace(Encoding.UTF8.GetString(encoded)));
            json.WriteRawValue(encoded, skipInputValidation: true);
            json.WriteEndObject();
        }

        var path = Path.Combine(_directory, $"{change.Position}.json");
        DurableFile.Replace(path, letter.GetBuffer().AsSpan(0, (int)letter.Length));
        return default;
    }

    /// <summary>
    /// Takes the key, the rows and the error out of some letters, replayed ones included. The letters stay, so that nothing is
    /// lost: replaying one sends its whole table again.
    /// </summary>
    /// <param name="isChosen">Gets the native event of each letter that is about a row and is not yet erased.</param>
    /// <returns>How many letters were changed.</returns>
    /// <exception cref="CdcException">A file cannot be read as a letter.</exception>
    public int Erase(Func<JsonElement, bool> isChosen)
    {
        if (!Directory.Exists(_directory))
            return 0;
        var erased = 0;
        foreach (var path in Directory.GetFiles(_directory, "*.json", SearchOption.AllDirectories))
        {
            var isOfTable = Parse(path).Table is not null;
            using var document = JsonDocument.Parse(File.ReadAllBytes(path), new JsonDocumentOptions { MaxDepth = int.MaxValue });
            var letter = document.RootElement;
            if (!isOfTable || letter.GetProperty("error").ValueEquals(ErasedError) || !isChosen(letter.GetProperty("event")))
                continue;
            DurableFile.Replace(path, Erased(letter));
            erased++;
        }

        return erased;
    }

    /// <summary>Counts the letters that have not been replayed. Assign it to <see cref="SinkRegistration.CountDeadLetters"/>.</summary>
    public long Count()
    {
        try
        {
            return Directory.EnumerateFiles(_directory, "*.json").LongCount();
        }
        catch (DirectoryNotFoundException)
        {
            return 0;
        }
    }

    /// <summary>Returns the letters that have not been replayed, oldest first.</summary>
    internal List<(string Path, Damage Damage)> Read()
    {
        if (!Directory.Exists(_directory))
            return [];
        var paths = Directory.GetFiles(_directory, "*.json").Order(StringComparer.Ordinal);
        return [.. paths.Select(path => (path, Parse(path)))];
    }

    internal void MarkReplayed((string Path, Damage Damage) letter)
    {
        var replayed = Directory.CreateDirectory(Path.Combine(_directory, "replayed"));
        var destination = Path.Combine(replayed.FullName, Path.GetFileName(letter.Path));
        File.Move(letter.Path, destination, overwrite: true);
    }

    private static byte[] Erased(JsonElement letter)
    {
        using var bytes = new MemoryStream();
        using (var json = new Utf8JsonWriter(bytes))
        {
            json.WriteStartObject();
            foreach (var member in letter.EnumerateObject().Where(member => member.Name is "version" or "sink" or "refusedAt"))
                member.WriteTo(json);
            json.WriteString("error", ErasedError);
            json.WriteStartArray("keys");
            json.WriteEndArray();
            json.WriteStartObject("event");
            foreach (var member in letter.GetProperty("event").EnumerateObject())
            {
                if (member.Name is "key" or "before" or "after")
                    json.WriteNull(member.Name);
                else
                    member.WriteTo(json);
            }

            json.WriteEndObject();
            json.WriteEndObject();
        }

        return bytes.ToArray();
    }

    private static Damage Parse(string path)
    {
        try
        {
            using var document = JsonDocument.Parse(File.ReadAllBytes(path), new JsonDocumentOptions { MaxDepth = int.MaxValue });
            var letter = document.RootElement;
            var version = letter.GetProperty("version").GetInt32();
            if (version != Version)
            {
                throw new CdcException(
                    CdcErrorKind.Failure, $"{path} has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
            }

            var change = letter.GetProperty("event");

            // DDL cannot be read from the source again, so the stored event is replayed as the content of a logical message.
            if (change.TryGetProperty("op", out var op) && op.ValueEquals("ddl"))
                return new Damage(null, [], new MissedMessage("cdc.ddl", Encoding.UTF8.GetBytes(change.GetRawText())));
            if (change.GetProperty("table").GetString() is { } table)
            {
                var keys = letter.GetProperty("keys")
                    .EnumerateArray()
                    .Select(ParseKey);
                var quotedTable = Sql.Identifier(change.GetProperty("schema").GetString()!, table);
                return new Damage(quotedTable, [.. keys]);
            }

            var content = change.TryGetProperty("content", out var text)
                ? Encoding.UTF8.GetBytes(text.GetString()!)
                : change.GetProperty("contentBase64").GetBytesFromBase64();
            return new Damage(null, [], new MissedMessage(change.GetProperty("prefix").GetString()!, content));
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException
            or IOException or UnauthorizedAccessException)
        {
            throw new CdcException(
                CdcErrorKind.Failure, $"{path} cannot be read as a dead letter. Move it out of the directory, and run again.", e);
        }
    }

    private static string ParseKey(JsonElement key) => RowKey.Of(key.EnumerateArray().Select(value => value.GetString()!));
}
