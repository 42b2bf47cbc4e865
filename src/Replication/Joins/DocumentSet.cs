using System.Collections.Concurrent;

namespace CdcService.Replication.Joins;

/// <summary>The plans of a pipeline's documents, which DDL may replace at any time. Any task may read it.</summary>
internal sealed class DocumentSet
{
    private readonly ConcurrentDictionary<string, string> _problems = new();
    private volatile DocumentPlan[] _plans = [];

    /// <summary>The last plan of each document that fitted the tables.</summary>
    public IReadOnlyList<DocumentPlan> Plans => _plans;

    public DocumentPlan? Find(string name) => Array.Find(_plans, plan => plan.Name == name);

    /// <summary>Why a document no longer fits the tables. Null if it does.</summary>
    public string? ProblemOf(string name) => _problems.GetValueOrDefault(name);

    public void Set(DocumentPlan plan)
    {
        _plans = [.. _plans.Where(other => other.Name != plan.Name).Append(plan).OrderBy(each => each.Name, StringComparer.Ordinal)];
        _problems.TryRemove(plan.Name, out _);
    }

    public void SetProblem(string name, string problem) => _problems[name] = problem;
}
