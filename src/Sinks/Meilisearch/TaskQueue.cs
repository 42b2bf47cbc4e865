using System.Diagnostics;
using System.Text.Json;
using System.Text.Json.Nodes;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Meilisearch;

/// <summary>A task on the server. A server that was emptied or restored gives out its number again, but not with the same time.</summary>
internal sealed record QueuedTask(long Uid, string EnqueuedAt)
{
    public static QueuedTask Of(JsonDocument answer)
    {
        using (answer)
            return new(answer.RootElement.GetProperty("taskUid").GetInt64(), answer.RootElement.GetProperty("enqueuedAt").ToString());
    }
}

/// <summary>Why a task did not succeed.</summary>
/// <param name="Code">The server's name for the error.</param>
/// <param name="Message">The server's text. For a task that writes documents, it may quote them.</param>
internal sealed record TaskFailure(string Code, string Message);

/// <summary>
/// The server's task queue, through which every write goes. The tasks of one index run in their order. The server begins with
/// its oldest task and takes later ones of the same index along, so there is no such order between two indexes.
/// </summary>
internal sealed class TaskQueue(MeilisearchClient client, ILogger logger)
{
    private const double LongestPause = 200;

    public async Task<QueuedTask> EnqueueAsync(HttpMethod method, string path, JsonNode? body, CancellationToken cancellationToken) =>
        QueuedTask.Of(await client.SendAsync(method, path, body, cancellationToken));

    /// <summary>Runs a task without row data, and returns null if it succeeds.</summary>
    public async Task<TaskFailure?> TryRunAsync(HttpMethod method, string path, JsonNode? body, CancellationToken cancellationToken) =>
        await WaitAsync(await EnqueueAsync(method, path, body, cancellationToken), cancellationToken);

    /// <summary>Runs a task without row data, and throws unless it succeeds.</summary>
    public async Task RunAsync(HttpMethod method, string path, JsonNode? body, CancellationToken cancellationToken)
    {
        if (await TryRunAsync(method, path, body, cancellationToken) is { } failure)
            throw new IOException($"Meilisearch's task for {method} {path} failed: {failure.Message}");
    }

    /// <summary>Creates an index, unless someone else is quicker.</summary>
    public async Task CreateIndexAsync(string index, CancellationToken cancellationToken)
    {
        var body = new JsonObject { ["uid"] = index, ["primaryKey"] = DocumentIds.Field };
        if (await TryRunAsync(HttpMethod.Post, "indexes", body, cancellationToken) is { Code: not "index_already_exists" } failure)
            throw new IOException($"Meilisearch cannot create the index {index}: {failure.Message}");
    }

    /// <summary>Waits for the earlier tasks of an index, with a task that does nothing. A key may not be allowed to see them.</summary>
    public Task PassThroughAsync(string index, CancellationToken cancellationToken) =>
        RunAsync(HttpMethod.Post, $"indexes/{index}/documents/delete-batch", new JsonArray(), cancellationToken);

    /// <summary>Waits until a task has ended, and returns null if it has succeeded.</summary>
    /// <exception cref="IOException">The server no longer has the task.</exception>
    public async Task<TaskFailure?> WaitAsync(QueuedTask task, CancellationToken cancellationToken)
    {
        var clock = Stopwatch.StartNew();
        var minutesToWarning = 1;
        while (true)
        {
            using var answer = await client.FindAsync($"tasks/{task.Uid}", cancellationToken);
            if (answer is null || !answer.RootElement.GetProperty("enqueuedAt").ValueEquals(task.EnqueuedAt))
                throw new IOException($"Meilisearch no longer has the task {task.Uid}, so it is checked again");

            var status = answer.RootElement.GetProperty("status").ToString();
            if (status == "succeeded")
                return null;
            if (status is not ("enqueued" or "processing"))
                return FailureOf(answer.RootElement, status);
            if (clock.Elapsed.TotalMinutes >= minutesToWarning)
            {
                logger.SlowTask(task.Uid, status, minutesToWarning);
                minutesToWarning *= 4;
            }

            var pause = Math.Clamp(clock.Elapsed.TotalMilliseconds / 8, 4, LongestPause);
            await Task.Delay(TimeSpan.FromMilliseconds(pause), cancellationToken);
        }
    }

    private static TaskFailure FailureOf(JsonElement task, string status) =>
        task.TryGetProperty("error", out var error) && error.ValueKind == JsonValueKind.Object
            ? new TaskFailure(error.GetProperty("code").ToString(), error.GetProperty("message").ToString())
            : new TaskFailure(status, $"It was {status}.");
}
