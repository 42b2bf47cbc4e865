using System.Runtime.CompilerServices;
using System.Text.Json.Nodes;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using Npgsql;

namespace CdcService.Replication.Joins;

/// <summary>Runs a document's queries. Each is one statement, and so sees one moment of the source.</summary>
internal static class DocumentReader
{
    private const int MostKeys = 1000;
    private const long UsualWeight = 4 * 1024 * 1024, LargestWeight = 32 * 1024 * 1024;

    /// <summary>Hands over the documents of the roots that meet a condition, as reads without positions.</summary>
    public static async Task RenderAsync(
        SourceDatabase database, DocumentPlan plan, string condition, Func<ChangeBuffer, ValueTask> take,
        CancellationToken cancellationToken)
    {
        await using var connection = await database.OpenAsync(cancellationToken);
        await CopyReader.ReadAsync(connection, plan.Sql.Render(condition), plan.Table, take, cancellationToken);
    }

    /// <summary>
    /// Renders the documents with these keys, in parts that fit in memory. A part has its keys, and the documents of those that have
    /// one. No statement is open while the caller works, and the caller releases the buffer.
    /// </summary>
    public static async IAsyncEnumerable<(List<string> Keys, ChangeBuffer Documents)> RenderAsync(
        SourceDatabase database, DocumentPlan plan, List<string> keys, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        var count = MostKeys;
        for (var start = 0; start < keys.Count;)
        {
            var part = keys.GetRange(start, Math.Min(count, keys.Count - start));
            if (await TryRenderAsync(database, plan, part, cancellationToken) is not { } documents)
            {
                count = Math.Max(1, part.Count / 8);
                continue;
            }

            count = (int)Math.Clamp(part.Count * UsualWeight / (documents.Weight + 1), 1, MostKeys);
            start += part.Count;
            yield return (part, documents);
        }
    }

    /// <summary>Returns the next keys of the roots that meet a condition, in order.</summary>
    public static async Task<List<string>> KeysAsync(
        SourceDatabase database, DocumentPlan plan, string condition, string? after, int limit, CancellationToken cancellationToken)
    {
        var keys = new List<string>();
        await using var connection = await database.OpenAsync(cancellationToken);
        await CopyReader.ReadAsync(connection, plan.Sql.Keys(condition, after, limit), plan.KeyTable, Add, cancellationToken);
        return keys;

        ValueTask Add(ChangeBuffer rows)
        {
            for (var i = 0; i < rows.Count; i++)
                keys.Add(RowKey.Of(new Change(rows, i).Key!.Value));
            return default;
        }
    }

    /// <summary>The planner's estimate of how many roots meet a condition. It is at least one.</summary>
    public static async Task<long> EstimateAsync(
        SourceDatabase database, DocumentPlan plan, string condition, CancellationToken cancellationToken)
    {
        var sql = $"explain (format json) select from {plan.Root.FromSql} where ({condition})";
        var explained = await database.QueryAsync(sql, [], row => row.GetString(0), cancellationToken);
        return Math.Max(1, (long)(double)JsonNode.Parse(explained[0])![0]!["Plan"]!["Plan Rows"]!);
    }

    /// <summary>Whether a query has failed because a node's columns can no longer have one of these links.</summary>
    public static async Task<bool> IsOfStaleLinkAsync(
        PostgresException error, SourceDatabase database, DocumentPlan plan, JoinNode node, IEnumerable<string> links,
        CancellationToken cancellationToken)
    {
        if (!IsOfValue(error))
            return false;
        try
        {
            await database.QueryAsync(plan.Sql.ValuesOf(node, links), [], _ => true, cancellationToken);
            return false;
        }
        catch (PostgresException e) when (IsOfValue(e))
        {
            return true;
        }
    }

    public static bool IsOfValue(PostgresException error) => error.SqlState.StartsWith("22", StringComparison.Ordinal);

    /// <summary>Returns null if several documents are too large together, or one of their keys is no value of its type.</summary>
    private static async Task<ChangeBuffer?> TryRenderAsync(
        SourceDatabase database, DocumentPlan plan, List<string> keys, CancellationToken cancellationToken)
    {
        var documents = new ChangeBuffer();
        try
        {
            await RenderAsync(database, plan, plan.Sql.Above(plan.Root, keys), Keep, cancellationToken);
            return documents;
        }
        catch (ChunkTooLargeException)
        {
            documents.Release();
            return null;
        }
        catch (PostgresException e)
        {
            if (!await IsOfStaleLinkAsync(e, database, plan, plan.Root, keys, cancellationToken))
                throw;
            return keys.Count == 1 ? documents : null;
        }

        ValueTask Keep(ChangeBuffer rows)
        {
            for (var i = 0; i < rows.Count; i++)
                documents.AddCopy(rows, i);
            return documents.Weight > LargestWeight && keys.Count > 1 ? throw new ChunkTooLargeException() : default;
        }
    }
}
