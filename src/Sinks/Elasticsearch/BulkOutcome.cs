using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>What became of the writes of one bulk request. A fault of a whole index is thrown, since no row is to blame.</summary>
internal sealed class BulkOutcome
{
    // If a pipeline fails in the same words on this many documents and passes none, the pipeline is broken.
    private const int ManyFailures = 20;

    // The change is in the log as it was, so a later correction of the row does not get the sink past it.
    private const string WayOn = "Correct the row, although that does not mend this event.";

    private readonly List<(DocumentWrite Write, ItemError Error)> _failedInPipeline = [];
    private int _repeated;

    /// <summary>The writes to send now: those to try again, and those that take the place of another.</summary>
    public List<DocumentWrite> Next { get; } = [];

    public List<Refusal> Refusals { get; } = [];

    /// <summary>Whether the server needs a pause.</summary>
    public bool IsBusy { get; private set; }

    /// <summary>Whether every write has to be tried again.</summary>
    public bool IsStuck { get; private set; }

    /// <summary>Why a write has to be tried again.</summary>
    public string? Obstacle { get; private set; }

    public static BulkOutcome Of(JsonElement answer, List<DocumentWrite> sent)
    {
        if (!answer.TryGetProperty("items", out var items) || items.GetArrayLength() != sent.Count)
            throw new HttpRequestException("the server's answer does not list each document; check the url");
        var outcome = new BulkOutcome();
        foreach (var (write, action) in sent.Zip(items.EnumerateArray()))
            outcome.Add(write, action.EnumerateObject().Single().Value);
        outcome.BlamePipelineOrDocuments(sent);
        outcome.IsStuck = outcome._repeated == sent.Count;
        return outcome;
    }

    public static BulkOutcome OfTooLarge(List<DocumentWrite> sent, int bytes)
    {
        var outcome = new BulkOutcome();
        if (sent is [var single])
            outcome.Refuse(single, $"It has {bytes} bytes, which is over the server's limit. Raise http.max_content_length.");
        else
            outcome.Next.AddRange(sent);
        return outcome;
    }

    private static string Answered(DocumentWrite write, ItemError error) =>
        $"the index {write.Target.Name} answers {error.Status} {error.SafeReason}";

    private void Add(DocumentWrite write, JsonElement item)
    {
        var status = item.GetProperty("status").GetInt32();
        if (item.TryGetProperty("error", out var error) || !(status is 200 or 201 || (status == 404 && write.Source is null)))
        {
            AddFailure(write, ItemError.Of(status, error));
        }
        else if (write.Source is not null && item.TryGetProperty("result", out var result) && result.ValueEquals("noop"u8))
        {
            // A pipeline has dropped the document, so the index must not keep an earlier one.
            Next.Add(write with { Source = null });
        }
        else if (item.TryGetProperty("_index", out var index) && !index.ValueEquals(write.Target.PhysicalName))
        {
            throw new HttpRequestException(
                $"a document for {write.Target.PhysicalName} went to {index}, because an alias has moved or a pipeline redirects it");
        }
    }

    private void AddFailure(DocumentWrite write, ItemError error)
    {
        if (error.CurrentVersion is { } version)
        {
            // If the lease is still valid at the next try, the newer version is not a successor's. It comes from an edit, or
            // from another pipeline.
            Repeat(write with { ForeignVersion = version }, error);
        }
        else if (write.Source is not null && error.IsOfMapping)
        {
            const string Advice = $"If the mapping is at fault, correct the sink's mappings or the template. {Indexes.HowToRebuild}";
            Refuse(write, $"{error.SafeReason}. {Advice}");
        }
        else if (write.Source is not null && write.Target.Source.Pipelines.Count > 0 && error.MayBeOfProcessor)
        {
            _failedInPipeline.Add((write, error));
        }
        else if (error.IsBusy)
        {
            IsBusy = true;
            Repeat(write, error);
        }
        else
        {
            throw new HttpRequestException($"{Answered(write, error)}; cdc doctor names the fix");
        }
    }

    private void BlamePipelineOrDocuments(List<DocumentWrite> sent)
    {
        foreach (var alike in _failedInPipeline.GroupBy(failure => (failure.Write.Target.Name, failure.Error)))
        {
            var (index, error) = alike.Key;
            var documents = sent.Count(write => write.Target.Name == index && write.Source is not null);
            if (documents >= ManyFailures && alike.Count() == documents)
                throw new HttpRequestException($"the pipeline of {index} fails on every document with {error.SafeReason}; correct it");
            foreach (var (write, _) in alike)
                Refuse(write, $"Its ingest pipeline fails with {error.SafeReason}. If the pipeline is at fault, correct it.");
        }
    }

    private void Repeat(DocumentWrite write, ItemError error)
    {
        Next.Add(write);
        Obstacle ??= Answered(write, error);
        _repeated++;
    }

    private void Refuse(DocumentWrite write, string reason)
    {
        var message = $"The index {write.Target.Name} refuses the document {write.Address.Id} of {write.Cause.Table}: {reason} {WayOn}";
        Refusals.Add(new Refusal(write.Cause, write.Target.Name, new SinkException(message) { Position = write.Cause.Position }));
        if (write.Earlier is { } earlier)
            Next.Add(earlier);
    }
}
