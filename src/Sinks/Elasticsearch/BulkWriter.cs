using System.Buffers;
using System.Net;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>
/// Sends writes through the bulk API, and tries again those that the server was too busy for. No document is among the
/// writes twice, so retrying some of them cannot reorder any. Calls for different documents may run at once.
/// </summary>
/// <remarks>
/// Each request has a higher version than any before it, of this instance or of its predecessors. So the server refuses a
/// request that was given up on and arrives after all.
/// </remarks>
internal sealed class BulkWriter(SearchClient client, int mostRequests) : IDisposable
{
    private const int MostTries = 6;
    private const string BulkPath = "_bulk?filter_path=items.*.status,items.*.error,items.*._index,items.*.result";

    // The low part of a version. An edit by hand adds one to a version, so each request adds more than that.
    private static long _requests;

    private readonly SemaphoreSlim _slots = new(mostRequests);

    // Merged-in unchanged values can make a batch far larger than its events were.
    private volatile int _largestRequest = 8 * 1024 * 1024;

    /// <summary>Returns the changes that were refused for good. All other writes are then durable.</summary>
    public async Task<List<Refusal>> WriteAsync(IEnumerable<DocumentWrite> writes, ChangeBatch batch, CancellationToken cancellationToken)
    {
        var left = new Queue<DocumentWrite>(writes);
        var refusals = new List<Refusal>();
        for (var tries = 0; left.Count > 0;)
        {
            var outcome = await SendAsync(left, batch, cancellationToken);
            refusals.AddRange(outcome.Refusals);
            outcome.Next.ForEach(left.Enqueue);
            tries = outcome.IsStuck ? tries + 1 : 0;
            if (tries >= MostTries)
                throw new HttpRequestException(outcome.Obstacle);
            if (outcome.IsBusy)
                await Task.Delay(TimeSpan.FromMilliseconds(50 << tries), cancellationToken);
        }

        return refusals;
    }

    public void Dispose() => _slots.Dispose();

    private async Task<BulkOutcome> SendAsync(Queue<DocumentWrite> left, ChangeBatch batch, CancellationToken cancellationToken)
    {
        await _slots.WaitAsync(cancellationToken);
        var body = new ArrayBufferWriter<byte>();
        var sent = new List<DocumentWrite>();
        try
        {
            // The version is taken while the lease is valid. So it is below any successor's, however late the request arrives.
            var version = batch.Fence == 0 ? 0 : (batch.Fence << 20) + Interlocked.Add(ref _requests, 4);
            while (left.TryPeek(out var write) && (sent.Count == 0 || body.WrittenCount + (write.Source?.Length ?? 0) < _largestRequest))
            {
                sent.Add(left.Dequeue());
                Append(write, version, body);
            }

            batch.ThrowIfDeposed();
            using var answer = await client.SendAsync(
                HttpMethod.Post, BulkPath, body.WrittenMemory, "application/x-ndjson", cancellationToken);
            return BulkOutcome.Of(answer.RootElement, sent);
        }
        catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.RequestEntityTooLarge)
        {
            if (sent.Count > 1)
                _largestRequest = body.WrittenCount / 2;
            return BulkOutcome.OfTooLarge(sent, body.WrittenCount);
        }
        finally
        {
            _slots.Release();
        }
    }

    private static void Append(DocumentWrite write, long version, ArrayBufferWriter<byte> body)
    {
        var (index, id, routing) = write.Address;
        body.Write(write.Source is null ? "{\"delete\":{\"_index\":\""u8 : "{\"index\":{\"_index\":\""u8);
        Encoding.UTF8.GetBytes($"{index}\",\"_id\":{JsonText.Quote(id)}", body);
        if (routing is not null)
            Encoding.UTF8.GetBytes($",\"routing\":{JsonText.Quote(routing)}", body);
        if (version != 0)
        {
            var own = Math.Max(version, write.ForeignVersion + 1);
            Encoding.UTF8.GetBytes(FormattableString.Invariant($",\"version\":{own},\"version_type\":\"external\""), body);
        }

        if (write.Source is null)
        {
            body.Write("}}\n"u8);
            return;
        }

        if (write.Target.Pipeline is { } pipeline)
            Encoding.UTF8.GetBytes($",\"pipeline\":{JsonText.Quote(pipeline)}", body);

        // If the alias is gone, the server must not make an index of that name.
        if (index != write.Target.PhysicalName)
            body.Write(",\"require_alias\":true"u8);
        body.Write("}}\n"u8);
        body.Write(write.Source);
        body.Write("\n"u8);
    }
}
