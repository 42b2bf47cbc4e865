namespace CdcService.Replication.State;

/// <summary>Each sink's <see cref="ReindexJob"/>. It is part of <see cref="BackfillState"/>, and takes that one's lock itself.</summary>
internal sealed class ReindexJobs(BackfillState owner, Dictionary<string, ReindexJob>? saved)
{
    // A new run gives a job that was stuck another try, since the cause may have been removed.
    private readonly Dictionary<string, ReindexJob> _jobs =
        (saved ?? []).ToDictionary(job => job.Key, job => job.Value with { Problem = null });

    /// <summary>Raised after a job has changed.</summary>
    public event Action? Changed;

    /// <summary>Returns a sink's unfinished job, or null if it has none.</summary>
    public ReindexJob? Of(string sink) =>
        owner.Locked(() => _jobs.GetValueOrDefault(sink) is { Stage: not ReindexStage.Done } job ? job : null);

    /// <summary>Whether a sink has a job that is expected to finish without an operator.</summary>
    public bool IsBusy(string sink) => Of(sink) is { Problem: null };

    /// <summary>Whether a job waits for its comparison or its swap, and has not been cancelled or replaced.</summary>
    public bool IsVerifying(string sink, long id) => Of(sink) is { Stage: ReindexStage.Verifying } job && job.Id == id;

    /// <summary>Starts a job in place of any that the sink has.</summary>
    public void Start(string sink, string cause) => Update(() =>
    {
        // No two sinks have the same id, and the clock keeps the ids apart even if the state is lost.
        var earlier = _jobs.Values.Max(job => (long?)job.Id) ?? 0;
        var id = Math.Max(earlier + 1, DateTimeOffset.UtcNow.ToUnixTimeMilliseconds());
        _jobs[sink] = new ReindexJob(id, cause, ReindexStage.Begun);
    });

    /// <summary>Starts each unfinished job over, as is needed when changes were missed.</summary>
    public void RestartAll()
    {
        foreach (var (sink, job) in ToSaved().Where(job => job.Value.Stage < ReindexStage.Swapped))
            Start(sink, job.Cause);
    }

    /// <summary>Moves a job forward, unless it has been cancelled or replaced.</summary>
    public void Advance(string sink, long id, ReindexStage stage) =>
        Change(sink, id, job => stage > job.Stage ? job with { Stage = stage, Problem = null } : job);

    /// <summary>Records why a job is stuck, or with null that it is to be tried again at once.</summary>
    public void SetProblem(string sink, long id, string? problem) => Change(sink, id, job => job with { Problem = problem });

    public void Remove(string sink) => Update(() => _jobs.Remove(sink));

    public Dictionary<string, ReindexJob> ToSaved() => owner.Locked(() => _jobs.ToDictionary());

    private void Change(string sink, long id, Func<ReindexJob, ReindexJob> change) => Update(() =>
    {
        if (Of(sink) is { } job && job.Id == id)
            _jobs[sink] = change(job);
    });

    private void Update(Action steps)
    {
        owner.Update(steps);
        Changed?.Invoke();
    }
}
