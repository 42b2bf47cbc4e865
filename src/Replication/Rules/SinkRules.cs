using System.IO.Enumeration;
using System.Runtime.CompilerServices;
using CdcService.Replication.Events;
using CdcService.Replication.Rules;

namespace CdcService.Replication;

/// <summary>Which changes a sink gets, and in what shape. Do not change them once the pipeline is made.</summary>
// The rules are used in two steps. The route calls OperationOf, so that it knows at which changes a transaction begins and
// ends for this sink. Apply is called just before the sink, because unchanged values must first be fetched under the names
// that their columns have in the source.
public sealed class SinkRules
{
    private readonly ConditionalWeakTable<Table, Projection?> _projections = [];

    /// <summary>The operations that the sink does not get, of any table.</summary>
    public HashSet<Operation> SkippedOperations { get; } = [];

    /// <summary>The replication origins whose changes are skipped, in which <c>*</c> matches any run of characters.</summary>
    public List<string> SkippedOrigins { get; } = [];

    /// <summary>
    /// The prefixes of the logical messages to take, in which <c>*</c> matches any run of characters. Null takes all messages,
    /// or none if the sink has a list of tables.
    /// </summary>
    public IReadOnlyList<string>? Messages { get; set; }

    /// <summary>The rules for particular tables. All that match a table apply.</summary>
    public List<TableRule> Tables { get; } = [];

    internal bool IsEmpty => SkippedOperations.Count + SkippedOrigins.Count + Tables.Count == 0 && Messages is null;

    /// <summary>The rules worked out for one table, which are cached. Null when no rule applies to the table.</summary>
    internal Projection? For(Table? table)
    {
        if (table is null or { IsSinksOwn: true } || Tables.Count == 0)
            return null;
        return _projections.GetOrAdd(table, Project, Tables);
    }

    /// <summary>The operation that the sink gets the change as, or null if it does not get the change.</summary>
    internal Operation? OperationOf(Change change)
    {
        if (change.Record is { IsRepair: true, Operation: Operation.Message })
            return Operation.Message;
        if (change.Transaction?.Origin is { } origin && AnyMatches(SkippedOrigins, origin))
            return null;
        if (Messages is not null && change.MessagePrefix is { } prefix && !AnyMatches(Messages, prefix))
            return null;
        if (change.Operation == Operation.Ddl)
        {
            var skipsDdl = RulesOf(change.Table!).Any(rule => rule.SkippedOperations.Contains(Operation.Ddl));
            return skipsDdl ? null : Operation.Ddl;
        }

        var operation = For(change.Table) is { } projection ? projection.Select(change) : change.Operation;
        return operation switch
        {
            // The reads that "cdc replay" or a repair sends reach even a sink that skips reads.
            Operation.Read when change.Record.IsRepair => operation,

            // The truncate that a copy of a table sends, outside any transaction, only makes room for the reads that follow.
            // A sink that skips those reads must not get it.
            Operation.Truncate when change.Transaction is null && Skips(Operation.Read, change.Table) => null,
            { } known when !Skips(known, change.Table) => known,
            _ => null,
        };
    }

    internal bool Skips(Operation operation, Table? table) =>
        SkippedOperations.Contains(operation) || For(table)?.SkippedOperations.Contains(operation) == true;

    /// <summary>Returns the change as the sink gets it. If that differs, it is a copy in <paramref name="buffer"/>.</summary>
    /// <exception cref="SinkException">A rule does not fit the table.</exception>
    internal Change Apply(Change change, ChangeBuffer buffer, bool passesIfUnknown = false)
    {
        if (change.Operation != Operation.Ddl)
            return For(change.Table)?.Apply(change, buffer, passesIfUnknown) ?? change;

        // A DDL statement can contain values from the columns and rows that a rule hides, so its text is then withheld.
        var hidesData = RulesOf(change.Table!).Any(rule => rule.HiddenColumns.Any() || rule.Columns is not null || rule.Where.Count > 0);
        if (!hidesData)
            return change;

        // The statement is the last cell of the copy.
        var withheld = change.CopyTo(buffer);
        buffer.Cells.Span[^1] = Cell.Null;
        return withheld;
    }

    /// <summary>Whether a rule lists the table by one of its names, and not only by a wildcard.</summary>
    internal bool HasRuleNaming(Table table) =>
        Tables.Exists(rule => table.KnownNames.Any(name => rule.Filter.Names(name.Schema, name.Name)));

    /// <summary>Whether the sink is meant to keep rows that leave a table.</summary>
    internal bool KeepsRemovedRows(TableName table)
    {
        var skippedForTable = Tables
            .Where(rule => rule.Filter.Matches(table.Schema, table.Name))
            .SelectMany(rule => rule.SkippedOperations);
        return SkippedOperations
            .Concat(skippedForTable)
            .Any(skipped => skipped is Operation.Truncate or Operation.Read or Operation.Delete);
    }

    /// <summary>Says in a sentence why the sink is not meant to mirror a table. Returns null if it is meant to.</summary>
    internal string? WhyNotAMirror(Table table)
    {
        var projection = For(table);
        if (projection?.Problem is { } problem)
            return problem;
        if (projection?.MergesRows == true)
            return "The sink's rules hide its key.";

        var skipsRowOperations = SkippedOperations
            .Concat(projection?.SkippedOperations ?? [])
            .Any(skipped => skipped is not (Operation.Message or Operation.Truncate or Operation.Ddl));
        if (SkippedOrigins.Count > 0 || projection?.SkipsUpdates == true || skipsRowOperations)
            return "The sink's rules skip some of its changes.";
        return null;
    }

    private IEnumerable<TableRule> RulesOf(Table table) => Tables.Where(rule => rule.Matches(table));

    private static Projection? Project(Table table, List<TableRule> rules)
    {
        var matching = rules.FindAll(rule => rule.Matches(table));
        return matching.Count > 0 ? new Projection(table, matching) : null;
    }

    private static bool AnyMatches(IReadOnlyList<string> patterns, string text) =>
        patterns.Any(pattern => FileSystemName.MatchesSimpleExpression(pattern, text, ignoreCase: false));
}
