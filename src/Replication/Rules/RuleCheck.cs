namespace CdcService.Replication;

/// <summary>Finds at the start what would otherwise stop a sink at a table's first change.</summary>
internal static class RuleCheck
{
    public static void Run(SinkRegistration sink, IEnumerable<Table> tables, Notices notices)
    {
        foreach (var table in tables.Where(sink.Takes))
        {
            var projection = sink.Rules.For(table);
            if (projection?.Problem is { } problem)
                throw Invalid($"has a rule that does not fit. {problem}");
            if (sink.RequiresKey && table.Key.Length == 0)
                throw Invalid($"needs a key for each row, and {table} has none. Add a primary key, or list the sink's tables without it.");
            if (projection?.MergesRows != true)
                continue;
            if (sink.RequiresKey)
                throw Invalid($"needs a key for each row, and its rules hide that of {table}. Keep the key's columns, or mask them with a hash.");
            notices.Once($"The rules of the sink \"{sink.Name}\" hide the key of {table}, so different rows may get the same one. A hash would keep them apart.");
        }

        CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"The sink \"{sink.Name}\" {problem}");
    }

    /// <summary>With no memory of earlier names, a table that was renamed away from its rule can be known only by its columns.</summary>
    public static void WarnOfLookAlikes(SinkRegistration sink, IEnumerable<Table> tables, Notices notices)
    {
        foreach (var table in tables.Where(table => sink.Takes(table) && sink.Rules.For(table) is null))
        {
            if (sink.Rules.Tables.Find(rule => rule.HiddenColumns.Any() && rule.NamedColumns.All(name => table.Find(name) is not null)) is not { } rule)
                continue;
            notices.Once(
                $"The sink \"{sink.Name}\" hides {string.Join(", ", rule.HiddenColumns)} of {string.Join(", ", rule.Tables)}. {table} has the same, and is sent in clear. "
                + "If it holds the same data, add it to the rule's tables.");
        }
    }
}
