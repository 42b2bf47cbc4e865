namespace CdcService.Replication;

/// <summary>What <c>cdc doctor</c> gives to <see cref="SinkRegistration.Examine"/>: some facts, and a place for findings.</summary>
public sealed class SinkCheckup
{
    internal SinkCheckup(IReadOnlyList<Table> tables, History? history)
    {
        Tables = tables;
        History = history;
    }

    /// <summary>The tables that the sink takes, as its rules shape them. Empty if the source cannot be read.</summary>
    public IReadOnlyList<Table> Tables { get; }

    /// <summary>The history in the saved state. Null before the first run.</summary>
    public History? History { get; }

    internal List<string> Failures { get; } = [];

    internal List<string> Warnings { get; } = [];

    internal List<string> Proofs { get; } = [];

    /// <summary>Reports why the sink cannot run, and the fix.</summary>
    public void Fail(string message) => Failures.Add(message);

    /// <summary>Reports a risk, or something that could not be checked.</summary>
    public void Warn(string message) => Warnings.Add(message);

    /// <summary>Says what was found to be right. It is shown only if nothing fails.</summary>
    public void Confirm(string message) => Proofs.Add(message);
}
