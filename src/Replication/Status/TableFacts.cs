using CdcService.Replication.Events;
using CdcService.Replication.State;

namespace CdcService.Replication.Status;

/// <summary>What the backfill state says of one table, or of one joined document.</summary>
internal sealed class TableFacts(string name)
{
    /// <summary>The name, as <c>schema.table</c>.</summary>
    public string Name => name;

    /// <summary>The sinks that take it.</summary>
    public List<string> Sinks { get; } = [];

    /// <summary>How far the slowest of its copies has come. Null if it has none.</summary>
    public double? Fraction { get; private set; }

    /// <summary>Why a backfill is due, and what to do.</summary>
    public string? Due { get; private set; }

    /// <summary>Which sink cannot take it, and why.</summary>
    public string? PassedOver { get; private set; }

    /// <summary>Whether it is to be compared with a sink's copy of it.</summary>
    public bool IsRepairing { get; private set; }

    /// <summary>Returns the facts of all tables, in the order of their names.</summary>
    public static TableFacts[] Of(SavedBackfillState saved, Dictionary<string, string> due, CopyStatus[] copies)
    {
        var all = new Dictionary<string, TableFacts>();
        var byOid = saved.Tables.ToDictionary(table => table.Key, table => Named(table.Value.ToString()));
        foreach (var (sink, followed) in saved.Followed)
        {
            foreach (var oid in followed.Values)
                byOid.GetValueOrDefault(oid)?.Sinks.Add(sink);
        }

        foreach (var (sink, documents) in saved.Documents ?? [])
        {
            foreach (var document in documents.Keys)
                Named($"{DocumentNode.Schema}.{document}").Sinks.Add(sink);
        }

        foreach (var (sink, resync) in saved.Resyncs ?? [])
        {
            var compared = resync.Tables?.Select(byOid.GetValueOrDefault).OfType<TableFacts>() ?? all.Values;
            foreach (var table in compared.Where(table => table.Sinks.Contains(sink)))
                table.IsRepairing = true;
        }

        foreach (var (sink, passedOver) in saved.PassedOver ?? [])
        {
            foreach (var (quotedName, why) in passedOver)
                Quoted(quotedName).PassedOver ??= $"The sink \"{sink}\" cannot take this table. {why}";
        }

        foreach (var (quotedName, advice) in due)
            Quoted(quotedName).Due = advice;
        foreach (var copy in copies)
        {
            var table = Named(copy.Table);
            table.Fraction = Math.Min(table.Fraction ?? 1, copy.Fraction);
        }

        return [.. all.Values.OrderBy(table => table.Name, StringComparer.Ordinal)];

        TableFacts Quoted(string quotedName)
        {
            var table = TableName.Parse(quotedName);
            return Named($"{table.Schema}.{table.Name}");
        }

        TableFacts Named(string table)
        {
            if (!all.TryGetValue(table, out var facts))
            {
                facts = new TableFacts(table);
                all[table] = facts;
            }

            return facts;
        }
    }
}
