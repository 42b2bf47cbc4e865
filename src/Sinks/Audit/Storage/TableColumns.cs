using System.Buffers;
using System.Text;
using System.Text.Json;
using CdcService.Shared;
using CdcService.Sinks.Audit.Records;
using Npgsql;
using NpgsqlTypes;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>
/// The columns of an audit table beside <c>seq</c> and <c>record</c>. They repeat parts of the record, so that SQL can find it.
/// </summary>
/// <param name="At">When the change committed, or the record was written. Null in a row whose columns were never filled.</param>
/// <param name="Op">The operation, the kind of a note, or <c>erased</c>.</param>
/// <param name="Schema">The schema's name.</param>
/// <param name="Table">The table's name.</param>
/// <param name="Key">The key's values with commas between.</param>
/// <param name="OldKey">The same for the key that an update has changed.</param>
/// <param name="Xid">The transaction's id.</param>
/// <param name="Context">The context's members as a JSON object of strings.</param>
internal sealed record TableColumns(
    DateTime? At, string? Op, string? Schema, string? Table, string? Key, string? OldKey, long? Xid, string? Context)
{
    public const string Erased = "erased";
    public const string Names = "at, op, schema_name, table_name, key, old_key, xid, context";

    // A B-tree refuses an entry of more than about 2,700 bytes.
    private const int LongestKey = 500;

    /// <summary>Each column's name and type.</summary>
    public static string[] Definitions { get; } =
    [
        "at timestamptz", "op text", "schema_name text", "table_name text", "key text", "old_key text", "xid bigint", "context jsonb",
    ];

    /// <summary>A query for whether the table whose quoted name is <c>$1</c> has the columns.</summary>
    public static string ExistSql => """
        select exists (select from pg_catalog.pg_attribute where attname operator(pg_catalog.=) 'old_key'
                       and attrelid operator(pg_catalog.=) pg_catalog.to_regclass($1)::pg_catalog.oid)
        """;

    public static TableColumns Of(ReadOnlySpan<byte> line, ArrayBufferWriter<byte> scratch, bool isUtf8)
    {
        var tail = RecordTail.Of(line)!.Value;
        var fields = new RecordFields(line, tail);
        var note = fields.Table.IsEmpty ? AuditNote.In(line) : null;
        var op = note is null ? TextOf(fields.Operation) : AuditNote.NameOf(note.Kind);

        scratch.ResetWrittenCount();
        if (fields.HasKey)
            fields.WriteKey(scratch, (byte)',');
        var key = fields.HasKey ? KeyText(Encoding.UTF8.GetString(scratch.WrittenSpan)) : null;
        scratch.ResetWrittenCount();
        var oldKey = fields.TryWriteOldKey(scratch, (byte)',') ? KeyText(Encoding.UTF8.GetString(scratch.WrittenSpan)) : null;

        var context = fields.Context.IsEmpty ? null : ContextJson(fields.ContextMembers(), isUtf8);
        return new TableColumns(
            fields.Time, tail.IsErased ? Erased : op, TextOf(fields.Schema), TextOf(fields.Table), key, oldKey == key ? null : oldKey,
            fields.Xid, context);
    }

    /// <summary>Reads the columns from a row in which they start at an ordinal.</summary>
    public static TableColumns Read(NpgsqlDataReader row, int first)
    {
        // The server writes jsonb in a form of its own.
        var context = Text(7) is { } json ? ContextJson(MembersOf(json), isUtf8: true) : null;
        var at = row.GetFieldValue<DateTime?>(first);
        return new TableColumns(at, Text(1), Text(2), Text(3), Text(4), Text(5), row.GetFieldValue<long?>(first + 6), context);

        string? Text(int offset) => row.IsDBNull(first + offset) ? null : row.GetString(first + offset);
    }

    /// <summary>A key as its column has it.</summary>
    public static string KeyText(string key)
    {
        var length = key.Length <= LongestKey ? key.Length : LongestKey - (char.IsHighSurrogate(key[LongestKey - 1]) ? 1 : 0);
        return Storable(key[..length], isUtf8: true);
    }

    /// <summary>Writes only the escapes that <c>jsonb</c> takes in a database of any encoding.</summary>
    public static string ContextJson(IEnumerable<KeyValuePair<string, string>> members, bool isUtf8)
    {
        var ordered = members
            .Select(member => (Name: Storable(member.Key, isUtf8), Value: Storable(member.Value, isUtf8)))
            .DistinctBy(member => member.Name)
            .OrderBy(member => member.Name, StringComparer.Ordinal);
        return $"{{{string.Join(',', ordered.Select(member => $"{Quote(member.Name)}:{Quote(member.Value)}"))}}}";

        static string Quote(string text)
        {
            if (!text.Any(NeedsEscape))
                return $"\"{text}\"";
            return $"\"{string.Concat(text.Select(c => NeedsEscape(c) ? $"\\u{(int)c:x4}" : c.ToString()))}\"";
        }

        static bool NeedsEscape(char c) => c is < ' ' or '"' or '\\';
    }

    /// <summary>Writes the columns to a row of COPY, in the order of <see cref="Names"/>.</summary>
    public async Task WriteAsync(NpgsqlBinaryImporter copy, CancellationToken cancellationToken)
    {
        await copy.WriteAsync(At!.Value, NpgsqlDbType.TimestampTz, cancellationToken);
        await WriteTextAsync(Op, NpgsqlDbType.Text);
        await WriteTextAsync(Schema, NpgsqlDbType.Text);
        await WriteTextAsync(Table, NpgsqlDbType.Text);
        await WriteTextAsync(Key, NpgsqlDbType.Text);
        await WriteTextAsync(OldKey, NpgsqlDbType.Text);
        await (Xid is { } xid ? copy.WriteAsync(xid, NpgsqlDbType.Bigint, cancellationToken) : copy.WriteNullAsync(cancellationToken));
        await WriteTextAsync(Context, NpgsqlDbType.Jsonb);

        Task WriteTextAsync(string? text, NpgsqlDbType type) =>
            text is null ? copy.WriteNullAsync(cancellationToken) : copy.WriteAsync(text, type, cancellationToken);
    }

    private static Dictionary<string, string> MembersOf(string json)
    {
        using var document = JsonValues.Parse(Encoding.UTF8.GetBytes(json));
        return document.RootElement.ValueKind == JsonValueKind.Object
            ? document.RootElement.EnumerateObject().ToDictionary(member => member.Name, member => StringOf(member.Value))
            : new() { [""] = json };

        // A value that is not a string was not written by cdc, and must not compare as equal.
        static string StringOf(JsonElement value) => value.ValueKind == JsonValueKind.String ? value.GetString()! : $"({value})";
    }

    private static string? TextOf(ReadOnlySpan<byte> text) => text.IsEmpty ? null : Encoding.UTF8.GetString(text);

    /// <summary>
    /// Spells out the characters that the server might refuse, which would stop the log: zero and, unless the database is UTF-8, all
    /// beyond ASCII. The record has a context's characters as the escapes that the application wrote.
    /// </summary>
    private static string Storable(string text, bool isUtf8)
    {
        if (!text.Contains('\0') && (isUtf8 || Ascii.IsValid(text)))
            return text;
        return string.Concat(text.Select(c => c == 0 || (!isUtf8 && c > 127) ? $"\\u{(int)c:x4}" : c.ToString()));
    }
}
