using System.Net;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Writes that went in one request, and so succeed or fail together.</summary>
/// <param name="Writes">Additions to one index, or deletes from it.</param>
/// <param name="Task">Their task. Null if the request itself was refused.</param>
internal sealed record SentWrites(List<DocumentWrite> Writes, QueuedTask? Task)
{
    /// <summary>The code of the error, once it is known that a document was refused.</summary>
    public string? Refused { get; set; }

    /// <summary>Whether the task is known to have ended. If it is neither stored nor refused then, it must be sent again.</summary>
    public bool HasEnded { get; set; } = Task is null;

    public bool IsStored { get; set; }
}

/// <summary>Puts writes in the server's task queue, and learns what became of them.</summary>
internal sealed class DocumentSender(MeilisearchClient client, TaskQueue tasks, long maxPayload)
{
    public const int RequestBytes = 8 * 1024 * 1024;

    private const int LargeRequest = 1024 * 1024;

    private long _requestBytes = Math.Min(RequestBytes, maxPayload);

    /// <summary>Queues writes of different documents. Additions go first, so that a row whose key changes can always be found.</summary>
    public async Task<List<SentWrites>> SendAsync(IEnumerable<DocumentWrite> writes, ChangeBatch batch, CancellationToken cancellationToken)
    {
        var sent = new List<SentWrites>();
        var groups = writes
            .GroupBy(write => (write.Address.Index, IsDelete: write.Document is null))
            .OrderBy(group => group.Key.IsDelete);
        foreach (var group in groups)
        {
            foreach (var request in Split(group))
                sent.Add(await SendOneAsync(request, batch, cancellationToken));
        }

        return sent;
    }

    /// <summary>Waits until the task of some writes has ended.</summary>
    /// <exception cref="IOException">It has failed, and no document is to blame.</exception>
    public async Task WaitAsync(SentWrites sent, CancellationToken cancellationToken)
    {
        if (sent.HasEnded)
            return;
        var failure = await tasks.WaitAsync(sent.Task!, cancellationToken);
        if (failure is not null && DocumentErrors.Explain(failure.Code) is null)
            throw new IOException($"Meilisearch's task {sent.Task!.Uid} ended with {failure.Code}; the task's error says more");

        sent.HasEnded = true;
        sent.Refused = failure?.Code;
        sent.IsStored = failure is null && !await MayBeDroppedAsync(sent, cancellationToken);
        sent.Writes.ForEach(write => write.IsStored = sent.IsStored);
    }

    private static byte[] BodyOfAdditions(List<DocumentWrite> writes, int size)
    {
        var body = new byte[size];
        var length = 0;
        foreach (var write in writes)
        {
            write.Document!.CopyTo(body, length);
            length += write.Size;
            body[length - 1] = (byte)'\n';
        }

        return body;
    }

    private static byte[] BodyOfDeletes(List<DocumentWrite> writes) =>
        Encoding.ASCII.GetBytes($"[\"{string.Join("\",\"", writes.Select(write => write.Address.Id))}\"]");

    /// <summary>
    /// If version 1.5 runs deletes together with additions that all fail, it drops the deletes and reports their success. So a delete
    /// counts only if no addition to its index has failed since it was queued.
    /// </summary>
    private async Task<bool> MayBeDroppedAsync(SentWrites sent, CancellationToken cancellationToken)
    {
        if (sent.Writes[0] is not { Document: null, Address.Index: var index })
            return false;
        var since = Uri.EscapeDataString(sent.Task!.EnqueuedAt);
        var path = $"tasks?indexUids={index}&types=documentAdditionOrUpdate&statuses=failed&afterFinishedAt={since}&limit=1";
        using var answer = await client.GetAsync(path, cancellationToken);
        return answer.RootElement.GetProperty("results").GetArrayLength() > 0;
    }

    private IEnumerable<List<DocumentWrite>> Split(IEnumerable<DocumentWrite> writes)
    {
        var request = new List<DocumentWrite>();
        var size = 0L;
        foreach (var write in writes)
        {
            if (request.Count > 0 && size + write.Size >= _requestBytes)
            {
                yield return request;
                request = [];
                size = 0;
            }

            request.Add(write);
            size += write.Size;
        }

        yield return request;
    }

    private async Task<SentWrites> SendOneAsync(List<DocumentWrite> writes, ChangeBatch batch, CancellationToken cancellationToken)
    {
        var size = writes.Sum(write => write.Size);
        if (size > maxPayload)
            return new SentWrites(writes, Task: null) { Refused = DocumentErrors.TooLarge };

        // The primary key is named in case the index has just been deleted. The server would guess one for the index that it makes.
        var documents = $"indexes/{writes[0].Address.Index}/documents";
        var isDelete = writes[0].Document is null;
        var path = isDelete ? $"{documents}/delete-batch" : $"{documents}?primaryKey={DocumentIds.Field}";
        var body = isDelete ? BodyOfDeletes(writes) : BodyOfAdditions(writes, size);
        var type = isDelete ? MeilisearchClient.Json : "application/x-ndjson";
        try
        {
            batch.ThrowIfDeposed();
            return new SentWrites(writes, QueuedTask.Of(await client.SendAsync(HttpMethod.Post, path, body, type, cancellationToken)));
        }
        catch (MeilisearchException e) when (e.StatusCode == HttpStatusCode.RequestEntityTooLarge)
        {
            _requestBytes = Math.Min(_requestBytes, size / 2);
            return new SentWrites(writes, Task: null) { Refused = DocumentErrors.TooLarge };
        }
        catch (MeilisearchException e) when (e.Code == "malformed_payload")
        {
            return new SentWrites(writes, Task: null) { Refused = e.Code };
        }
        catch (HttpRequestException e) when (e.StatusCode is null && size > LargeRequest)
        {
            // The server stops reading a body that is over its limit, so its answer may never be seen.
            throw new IOException($"{e.Message.TrimEnd('.')}. If it takes no request of {size:N0} bytes, set maxPayload to its limit", e);
        }
    }
}
