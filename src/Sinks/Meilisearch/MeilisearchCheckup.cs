using System.Globalization;
using System.Net;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>
/// The checks of <c>cdc doctor</c>. The server checks a key's rights before a request's body, and the body before it queues a task.
/// So a request with a wrong body shows whether a write would be allowed, and changes nothing.
/// </summary>
internal sealed class MeilisearchCheckup(MeilisearchClient client, SinkCheckup checkup, CancellationToken cancellationToken)
{
    private const string NoSetting = "cdcDoctor";

    private static readonly TimeSpan LongWait = TimeSpan.FromMinutes(5);

    public static async Task ReachAsync(MeilisearchSinkOptions options, CancellationToken cancellationToken)
    {
        using var client = new MeilisearchClient(options);
        await StoredIndex.ListAsync(client, cancellationToken);
    }

    public static async Task ExamineAsync(MeilisearchSinkOptions options, SinkCheckup checkup, CancellationToken cancellationToken)
    {
        using var client = new MeilisearchClient(options);
        var examination = new MeilisearchCheckup(client, checkup, cancellationToken);
        await examination.RunAsync(new IndexNames(options), new IndexSettings(options.Indexes));
    }

    private async Task RunAsync(IndexNames names, IndexSettings settings)
    {
        if (names.FindCollision(checkup.Tables) is { } collision)
            checkup.Fail(collision);
        if (!await MayAsync(HttpMethod.Post, "indexes"))
            checkup.Fail("The key lacks the action indexes.create. Give the sink a key that has it.");
        if (await MayAsync(HttpMethod.Get, "tasks?limit=1"))
            await CheckQueueAsync();
        else
            checkup.Fail("The key lacks the action tasks.get. Give the sink a key that has it.");
        if (!await MayAsync(HttpMethod.Post, "swap-indexes"))
            checkup.Warn("The key lacks the action indexes.swap, so the sink cannot be reindexed.");

        var present = await StoredIndex.ListAsync(client, cancellationToken);
        var isReadable = await CheckIndexAsync(names.Bookmarks, present);
        var records = isReadable ? await BookmarkRecord.ListAsync(client, names.Bookmarks, cancellationToken) : [];
        foreach (var table in checkup.Tables)
        {
            var index = names.Of(table);
            if (await CheckIndexAsync(index, present))
                await CheckSettingsAsync(index, settings.Of(table));
            if (BookmarkRecord.IsShared(records, present.GetValueOrDefault(index)))
                checkup.Warn($"Several pipelines write the index {index}. A truncate in one removes the documents of all.");
        }

        checkup.Confirm($"Meilisearch takes the key and the settings, for the indexes of {checkup.Tables.Count} table(s).");
    }

    private async Task<bool> CheckIndexAsync(string index, Dictionary<string, StoredIndex> present)
    {
        if (present.GetValueOrDefault(index)?.WhyUnusable() is { } fault)
            checkup.Fail(fault);
        (string Action, HttpMethod Method, string Path)[] needs =
        [
            ("documents.get", HttpMethod.Get, "documents?limit=0"),
            ("documents.add", HttpMethod.Post, "documents"),
            ("documents.delete", HttpMethod.Post, "documents/delete-batch"),
            ("settings.get", HttpMethod.Get, "settings"),
            ("settings.update", HttpMethod.Patch, "settings"),
        ];
        var lacking = new List<string>();
        foreach (var (action, method, path) in needs)
        {
            if (!await MayAsync(method, $"indexes/{index}/{path}"))
                lacking.Add(action);
        }

        if (lacking.Count > 0)
            checkup.Fail($"The key lacks {string.Join(", ", lacking)} on the index {index}. Give the sink a key that has those actions.");
        return lacking.Count == 0;
    }

    /// <summary>The server names the first mistake in the settings. If that is the one added at their end, they have none.</summary>
    private async Task CheckSettingsAsync(string index, JsonObject settings)
    {
        if (settings.Count == 0)
            return;
        settings[NoSetting] = true;
        try
        {
            (await client.SendAsync(HttpMethod.Patch, $"indexes/{index}/settings", settings, cancellationToken)).Dispose();
        }
        catch (MeilisearchException e) when (e.StatusCode == HttpStatusCode.BadRequest)
        {
            if (!e.Message.Contains(NoSetting, StringComparison.Ordinal))
                checkup.Fail($"The settings of the index {index} are refused. {e.Message.TrimEnd('.')}. Correct the sink's indexes.");
        }
    }

    private async Task CheckQueueAsync()
    {
        var before = (DateTime.UtcNow - LongWait).ToString("s", CultureInfo.InvariantCulture);
        var path = $"tasks?statuses=enqueued,processing&beforeEnqueuedAt={before}Z&limit=1";
        using var answer = await client.GetAsync(path, cancellationToken);
        if (answer.RootElement.GetProperty("results").GetArrayLength() > 0)
            checkup.Warn($"The server has tasks that were queued over {LongWait.Minutes} minutes ago. The sink's writes wait behind them.");
    }

    /// <summary>Sends a request without a body, and returns whether the key may make it.</summary>
    private async Task<bool> MayAsync(HttpMethod method, string path)
    {
        try
        {
            (await client.SendAsync(method, path, body: null, cancellationToken)).Dispose();
            return true;
        }
        catch (MeilisearchException e) when (e.Code is not null && e.StatusCode < HttpStatusCode.InternalServerError)
        {
            return e.StatusCode is not (HttpStatusCode.Unauthorized or HttpStatusCode.Forbidden);
        }
    }
}
