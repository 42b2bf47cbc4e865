using System.Buffers;
using System.Net;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>What one document must become.</summary>
/// <param name="Index">Its index.</param>
/// <param name="Id">Its id.</param>
/// <param name="Source">Null deletes it.</param>
/// <param name="Cause">The last change that led to it.</param>
/// <param name="IsFenced">Whether it has a version that a later instance's writes exceed.</param>
internal sealed record DocumentWrite(string Index, string Id, byte[]? Source, Change Cause, bool IsFenced = true);

/// <summary>
/// Sends writes through the bulk API and checks each item. No document is among the writes twice, so retrying some of
/// them cannot reorder any.
/// </summary>
internal sealed class BulkWriter(SearchClient client)
{
    private const int MostTries = 6;
    private const string BulkPath = "_bulk?filter_path=items.*.status,items.*.error";

    // Merged-in unchanged values can make a batch far larger than its events were.
    private long _largestRequest = 8 * 1024 * 1024;

    // The low part of a document's version. A truncate or an edit adds one to a version, so each request adds more than that.
    private static long _requests;

    public async Task WriteAsync(IEnumerable<DocumentWrite> writes, ChangeBatch batch, CancellationToken cancellationToken)
    {
        var left = new Queue<DocumentWrite>(writes);
        for (var tries = 0; left.Count > 0;)
        {
            // The version is taken while the lease is valid. So it is below any successor's, however late the request arrives.
            var version = batch.Fence == 0 ? default(long?) : (batch.Fence << 20) + Interlocked.Add(ref _requests, 4);
            var (body, sent) = Take(left, version);
            batch.ThrowIfDeposed();
            try
            {
                using var answer = await client.SendAsync(HttpMethod.Post, BulkPath, body, "application/x-ndjson", cancellationToken);
                var busy = Check(answer.RootElement, sent, isLastTry: tries >= MostTries - 1);
                busy.ForEach(left.Enqueue);
                tries = busy.Count == sent.Count ? tries + 1 : 0;
                if (busy.Count > 0)
                    await Task.Delay(TimeSpan.FromMilliseconds(50 << tries), cancellationToken);
            }
            catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.RequestEntityTooLarge)
            {
                if (sent is [var single])
                    throw Refused(single, $"It has {body.Length} bytes, which is over the server's limit. Raise http.max_content_length.");
                _largestRequest = body.Length / 2;
                sent.ForEach(left.Enqueue);
            }
        }
    }

    /// <summary>Returns the writes to try again.</summary>
    private static List<DocumentWrite> Check(JsonElement answer, List<DocumentWrite> sent, bool isLastTry)
    {
        if (!answer.TryGetProperty("items", out var items) || items.GetArrayLength() != sent.Count)
            throw new HttpRequestException("the server's answer does not list each document; check the url");
        var busy = new List<DocumentWrite>();
        var results = items.EnumerateArray().Select(action => action.EnumerateObject().Single().Value);
        foreach (var (write, item) in sent.Zip(results))
        {
            var status = item.GetProperty("status").GetInt32();
            if (status is 200 or 201 || (status == 404 && write.Source is null))
                continue;

            // The document has a newer version. If the lease is still valid at the next try, that version is not a
            // successor's: it comes from an edit or from another pipeline. So the write is tried again without a version.
            if (status == 409 && write.IsFenced)
            {
                busy.Add(write with { IsFenced = false });
                continue;
            }

            var (type, reason) = SearchClient.Describe(item.TryGetProperty("error", out var error) ? error : default);
            if (status == 400 && type != "index_closed_exception")
            {
                throw Refused(
                    write,
                    $"{reason.TrimEnd('.')}. Change the value, "
                    + "or map the field in an index template and delete the index, which is then refilled.");
            }

            if (isLastTry || status is not (429 or >= 500))
                throw new HttpRequestException($"the index {write.Index} answers {status} {reason}");
            busy.Add(write);
        }

        return busy;
    }

    private static SinkException Refused(DocumentWrite write, string reason)
    {
        var message = $"The index {write.Index} refuses the document {write.Id} of {write.Cause.Table}: {reason}";
        return new SinkException(message) { Position = write.Cause.Position };
    }

    private (ReadOnlyMemory<byte> Body, List<DocumentWrite> Sent) Take(Queue<DocumentWrite> left, long? version)
    {
        var body = new ArrayBufferWriter<byte>();
        var sent = new List<DocumentWrite>();
        while (left.TryPeek(out var write))
        {
            var sizeWithWrite = body.WrittenCount + (write.Source?.Length ?? 0);
            if (sent.Count > 0 && sizeWithWrite >= _largestRequest)
                break;

            sent.Add(left.Dequeue());
            var action = write.Source is null ? "delete" : "index";
            var fence = write.IsFenced && version is not null
                ? FormattableString.Invariant($",\"version\":{version},\"version_type\":\"external_gte\"")
                : "";
            var actionLine = $"{{\"{action}\":{{\"_index\":\"{write.Index}\",\"_id\":{JsonText.Quote(write.Id)}{fence}}}}}\n";
            Encoding.UTF8.GetBytes(actionLine, body);
            if (write.Source is null)
                continue;
            body.Write(write.Source);
            body.Write("\n"u8);
        }

        return (body.WrittenMemory, sent);
    }
}
