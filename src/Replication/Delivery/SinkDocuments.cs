using System.Collections.Concurrent;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication.Events;
using CdcService.Replication.Joins;
using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>One sink's share of the joined documents. It outlasts each opening of the sink.</summary>
/// <param name="sink">The sink.</param>
/// <param name="all">The plans of all documents.</param>
/// <param name="defer">Takes work that is too large to do while changes wait. It must be saved before they are acknowledged.</param>
internal sealed class SinkDocuments(SinkRegistration sink, DocumentSet all, Action<DocumentPlan, DocumentJob> defer)
{
    private readonly HashSet<ChangeBuffer> _unacknowledged = [];
    private readonly ConcurrentDictionary<string, bool> _setAside = [];
    private Known _known = new([], []);

    public SinkRegistration Sink => sink;

    public IReadOnlyList<DocumentPlan> Plans
    {
        get
        {
            var current = all.Plans;
            var known = _known;
            if (!ReferenceEquals(known.All, current))
                _known = known = new Known(current, [.. current.Where(plan => sink.ListsDocument(plan.Name))]);
            return known.Taken;
        }
    }

    public bool DependOn(Change change) => Plans.Any(plan => DirtyLinks.Matters(plan, change));

    public void Defer(DocumentPlan plan, DocumentJob job) => defer(plan, job);

    /// <exception cref="IOException">DDL has broken a document. The sink waits until that is undone.</exception>
    public void RequireWhole()
    {
        if (Plans.Select(plan => all.ProblemOf(plan.Name)).FirstOrDefault(problem => problem is not null) is { } problem)
            throw new IOException(problem);
    }

    /// <summary>Notes documents that the sink is about to get, in case it refuses one. Pass null when the sink is reopened.</summary>
    public void Sending(ChangeBuffer? documents)
    {
        lock (_unacknowledged)
        {
            if (documents is null)
                _unacknowledged.Clear();
            else
                _unacknowledged.Add(documents);
        }
    }

    public void Acknowledged(ChangeBuffer documents)
    {
        lock (_unacknowledged)
            _unacknowledged.Remove(documents);
        documents.Release();
    }

    /// <summary>Whether a document has just become a dead letter, and has not changed since.</summary>
    public bool IsSetAside(Change document) => !_setAside.IsEmpty && _setAside.ContainsKey(ContentOf(document));

    /// <summary>Call it after each acknowledgement. Once nothing is in flight, a replay may send those documents again.</summary>
    public void ForgetSetAside()
    {
        lock (_unacknowledged)
        {
            if (_unacknowledged.Count == 0 && !_setAside.IsEmpty)
                _setAside.Clear();
        }
    }

    /// <summary>Hands over the document at a position, which is left out from then on. Returns false if there is none.</summary>
    public async Task<bool> SetAsideAsync(Position position, Func<Change, ValueTask> keep)
    {
        List<Change> sent;
        lock (_unacknowledged)
            sent = [.. _unacknowledged.SelectMany(buffer => Enumerable.Range(0, buffer.Count).Select(i => new Change(buffer, i)))];
        if (sent.FindIndex(document => document.Position == position) is not (>= 0 and var index))
            return false;
        await keep(sent[index]);
        _setAside[ContentOf(sent[index])] = true;
        return true;
    }

    private static string ContentOf(Change document)
    {
        var text = $"{document.Table} {document.After ?? document.Key}";
        return Convert.ToBase64String(SHA256.HashData(Encoding.UTF8.GetBytes(text)));
    }

    private sealed record Known(IReadOnlyList<DocumentPlan> All, DocumentPlan[] Taken);
}
