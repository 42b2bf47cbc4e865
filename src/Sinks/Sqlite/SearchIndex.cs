using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Sqlite;

/// <summary>A row that a search found. The key and the row are JSON.</summary>
internal sealed record SearchHit(string Schema, string Table, string Key, double Score, string Snippet, string Row)
{
    /// <summary>These stand around each match in the snippet.</summary>
    public const char MatchStart = '\x02', MatchEnd = '\x03';
}

/// <summary>Reads what <see cref="SqliteSink"/> keeps, while it may be writing.</summary>
internal sealed class SearchIndex(string path) : ISinkReader
{
    public bool OwnsDestination => true;

    /// <summary>Whether <see cref="ReadAsync"/> reads the index that a reindex is building, in place of the live one.</summary>
    public bool ReadsNewIndex { get; init; }

    /// <summary>The rows that have all the words, best first.</summary>
    public List<SearchHit> Search(string words, int limit)
    {
        using var connection = SearchDatabase.OpenToRead(path);

        // Each word goes in double quotes, so that FTS5 reads none of it as query syntax.
        var phrases = words
            .Replace('\0', ' ')
            .Split((char[]?)null, StringSplitOptions.RemoveEmptyEntries)
            .Select(word => $"\"{word.Replace("\"", "\"\"", StringComparison.Ordinal)}\"");
        using var command = connection.Command(
            """
            select schema_name, table_name, key, -hits.rank, hits.snippet, row
            from (select rowid, rank, snippet(words, 0, char(2), char(3), '…', 16) snippet
                from words where words match ?1 order by rank limit ?2) hits
            join documents on id = hits.rowid order by hits.rank
            """,
            string.Join(' ', phrases.DefaultIfEmpty("\"\"")), limit);
        using var rows = command.ExecuteReader();
        var hits = new List<SearchHit>();
        while (rows.Read())
        {
            hits.Add(new SearchHit(
                Schema: rows.GetString(0),
                Table: rows.GetString(1),
                Key: rows.GetString(2),
                Score: rows.GetDouble(3),
                Snippet: rows.GetString(4),
                Row: rows.GetString(5)));
        }

        return hits;
    }

    public Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        if (!File.Exists(path))
            return Task.CompletedTask;
        using var connection = SearchDatabase.OpenToRead(path);
        var isWhole = ReadsNewIndex ? NewIndex.IsWhole(connection) : connection.IsWhole();
        if (!isWhole)
            return Task.CompletedTask;
        var prefix = ReadsNewIndex ? NewIndex.Prefix : "";
        var taken = tables.ToDictionary(table => (table.Schema, table.Name));
        using var command = connection.Command(
            $"""
            select schema_name, table_name, key, cast(row as blob), (select body from {prefix}words where rowid = id)
            from {prefix}documents
            """);
        using var rows = command.ExecuteReader();
        while (rows.Read())
        {
            cancellationToken.ThrowIfCancellationRequested();
            var schema = rows.GetString(0);
            var name = rows.GetString(1);
            var key = rows.GetString(2);
            if (!taken.TryGetValue((schema, name), out var table))
            {
                // A swap leaves such a table as it is in the live index.
                if (!ReadsNewIndex)
                    contents.AddLeftover(schema, name, key);
            }
            else if (KeyOf(table, key) is { } values)
            {
                var row = rows.GetFieldValue<byte[]>(3);
                var words = rows.IsDBNull(4) ? null : rows.GetString(4);
                contents.AddRow(table, values, Searchable(row, words));
            }
            else
            {
                contents.AddStrayRow(table, key);
            }
        }

        return Task.CompletedTask;
    }

    /// <summary>
    /// A search cannot find a document that is not JSON, or whose indexed words do not match it. Such a document is
    /// therefore reported as a row without values.
    /// </summary>
    private static byte[] Searchable(byte[] row, string? words)
    {
        try
        {
            return Encoding.UTF8.GetString(DocumentWords.Of(row)) == words ? row : [.. "{}"u8];
        }
        catch (JsonException)
        {
            return [.. "{}"u8];
        }
    }

    /// <summary>
    /// Returns the values of a stored key. The result is null for a key whose names or types differ from those that the
    /// table's key has now, but which a delete can still reach.
    /// </summary>
    private static string[]? KeyOf(Table table, string stored)
    {
        try
        {
            var key = JsonElement.Parse(stored);
            var members = key.EnumerateObject().ToList();
            var storedNames = members.Select(member => member.Name);
            var keyNames = table.KeyColumns.Select(column => column.Name);
            if (storedNames.SequenceEqual(keyNames) && members.Zip(table.KeyColumns).All(IsOfType))
                return JsonValues.TextsOf(key);
            var pairs = members.Select(member => $"{JsonText.Quote(member.Name)}:{member.Value.GetRawText()}");
            var asWritten = $"{{{string.Join(',', pairs)}}}";
            var hasDistinctNames = members.DistinctBy(member => member.Name).Count() == members.Count;
            return members.Count > 0 && hasDistinctNames && asWritten == stored ? null : [$"(not a key: {stored})"];
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException)
        {
            return [$"(not a key: {stored})"];
        }
    }

    /// <summary>The type must be checked, because a comparison treats 1 and "1" as the same key, and the index does not.</summary>
    private static bool IsOfType((JsonProperty Stored, Column Column) key) => (key.Stored.Value.ValueKind, key.Column.DataType.Name) switch
    {
        (_, "json" or "jsonb") => true,
        (JsonValueKind.String, "numeric" or "float4" or "float8") => key.Stored.Value.GetString() is "NaN" or "Infinity" or "-Infinity",
        (var kind, "int2" or "int4" or "int8" or "numeric" or "float4" or "float8") => kind == JsonValueKind.Number,
        (var kind, "bool") => kind is JsonValueKind.True or JsonValueKind.False,
        (var kind, _) => kind is JsonValueKind.String or JsonValueKind.Array or JsonValueKind.Object,
    };
}
