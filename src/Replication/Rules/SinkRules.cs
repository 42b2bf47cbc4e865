using System.IO.Enumeration;
using System.Runtime.CompilerServices;
using CdcService.Replication.Events;
using CdcService.Replication.Rules;

namespace CdcService.Replication;

/// <summary>Which changes a sink gets, and in what shape. Do not change them once the pipeline is made.</summary>
// The route asks OperationOf, so that transactions begin and end at the right changes. Apply comes just ahead of the sink, after
// unchanged values have been fetched under their own names.
public sealed class SinkRules
{
    private readonly ConditionalWeakTable<Table, Projection?> _projections = [];

    /// <summary>The operations that the sink does not get, of any table.</summary>
    public HashSet<Operation> SkippedOperations { get; } = [];

    /// <summary>The replication origins whose changes are skipped, in which <c>*</c> matches any run of characters.</summary>
    public List<string> SkippedOrigins { get; } = [];

    /// <summary>The prefixes of the logical messages to take, likewise. Null takes all, or none if the sink has a list of tables.</summary>
    public IReadOnlyList<string>? Messages { get; set; }

    /// <summary>The rules for particular tables. All that match a table apply.</summary>
    public List<TableRule> Tables { get; } = [];

    internal bool IsEmpty => SkippedOperations.Count + SkippedOrigins.Count + Tables.Count == 0 && Messages is null;

    /// <summary>Null when no rule matches the table.</summary>
    internal Projection? For(Table? table) => table is null or { IsSinksOwn: true } || Tables.Count == 0
        ? null
        : _projections.GetOrAdd(table, static (table, rules) => rules.FindAll(rule => rule.Matches(table)) is [_, ..] matching ? new Projection(table, matching) : null, Tables);

    /// <summary>What the sink gets the change as. Null when it does not get it.</summary>
    internal Operation? OperationOf(Change change)
    {
        if (change.Record is { IsRepair: true, Operation: Operation.Message })
            return Operation.Message;
        if ((change.Transaction?.Origin is { } origin && AnyMatches(SkippedOrigins, origin)) || (Messages is not null && change.MessagePrefix is { } prefix && !AnyMatches(Messages, prefix)))
            return null;
        if (change.Operation == Operation.Ddl)
            return RulesOf(change.Table!).Any(rule => rule.SkippedOperations.Contains(Operation.Ddl)) ? null : Operation.Ddl;
        var operation = For(change.Table) is { } projection ? projection.Select(change) : change.Operation;
        return operation switch
        {
            // What cdc replay or a repair sends is not the user's to skip.
            Operation.Read when change.Record.IsRepair => operation,

            // A copy's truncate is only there to make room for its reads.
            Operation.Truncate when change.Transaction is null && Skips(Operation.Read, change.Table) => null,
            { } known when !Skips(known, change.Table) => known,
            _ => null,
        };
    }

    internal bool Skips(Operation operation, Table? table) => SkippedOperations.Contains(operation) || For(table)?.SkippedOperations.Contains(operation) == true;

    /// <summary>The change as the sink gets it, in <paramref name="buffer"/> if it differs.</summary>
    /// <exception cref="SinkException">A rule does not fit the table.</exception>
    internal Change Apply(Change change, ChangeBuffer buffer, bool passesIfUnknown = false)
    {
        if (change.Operation != Operation.Ddl)
            return For(change.Table)?.Apply(change, buffer, passesIfUnknown) ?? change;

        // A statement can have values of the columns and rows that a rule hides.
        if (!RulesOf(change.Table!).Any(rule => rule.HiddenColumns.Any() || rule.Columns is not null || rule.Where.Count > 0))
            return change;
        var withheld = change.CopyTo(buffer);
        buffer.Cells.Span[^1] = Cell.Null;
        return withheld;
    }

    internal bool HasRuleNaming(Table table) => Tables.Exists(rule => table.KnownNames.Any(name => rule.Filter.Names(name.Schema, name.Name)));

    /// <summary>Whether the sink is meant to keep rows that leave a table.</summary>
    internal bool KeepsRemovedRows(TableName table) =>
        SkippedOperations.Concat(Tables.Where(rule => rule.Filter.Matches(table.Schema, table.Name)).SelectMany(rule => rule.SkippedOperations))
            .Any(skipped => skipped is Operation.Truncate or Operation.Read or Operation.Delete);

    /// <summary>Why the sink is not meant to mirror a table, as a sentence. Null if it is.</summary>
    internal string? WhyNotAMirror(Table table) =>
        For(table) is { Problem: { } problem } ? problem
        : For(table) is { MergesRows: true } ? "The sink's rules hide its key."
        : SkippedOrigins.Count > 0 || For(table)?.SkipsUpdates == true || SkippedOperations.Concat(For(table)?.SkippedOperations ?? []).Any(skipped => skipped is not (Operation.Message or Operation.Truncate or Operation.Ddl))
            ? "The sink's rules skip some of its changes."
        : null;

    private IEnumerable<TableRule> RulesOf(Table table) => Tables.Where(rule => rule.Matches(table));

    private static bool AnyMatches(IReadOnlyList<string> patterns, string text) => patterns.Any(pattern => FileSystemName.MatchesSimpleExpression(pattern, text, ignoreCase: false));
}
