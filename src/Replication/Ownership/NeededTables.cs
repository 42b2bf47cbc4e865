using CdcService.Replication.Connections;
using CdcService.Replication.State;

namespace CdcService.Replication.Ownership;

/// <summary>
/// Has a pipeline publish <see cref="SourceOptions.NeededTables"/>. One that has run with the default tables keeps them: another
/// slot may read its publication, and without its state it is recognised by its tables.
/// </summary>
internal static class NeededTables
{
    public static async Task ApplyAsync(
        PipelineOptions options, PipelineState state, SourceDatabase database, CancellationToken cancellationToken)
    {
        if (options.Source.NeededTables is not { } needed)
            return;
        if (!await HasRunWithDefaultAsync(options, state, database, cancellationToken))
            options.Source.Tables = needed;
        options.Source.NeededTables = null;
    }

    private static async Task<bool> HasRunWithDefaultAsync(
        PipelineOptions options, PipelineState state, SourceDatabase database, CancellationToken cancellationToken)
    {
        var withDefault = SlotOwner.SettingsOf(options);
        if (state.Identity.Settings is { } saved)
            return saved.Tables.SequenceEqual(withDefault.Tables);

        // The first release saved no settings and left no mark, and it always had the default.
        if (state.LastSaved is not null)
            return true;
        var marks = await new SourceMarks(database, options.Source).ReadAsync(cancellationToken);
        if (marks.Count > 0)
            return marks.Exists(mark => mark.Settings == withDefault.Hash);

        var publications = await database.QueryAsync(
            "select from pg_publication where pubname = $1", [options.Source.Publication], _ => 0, cancellationToken);
        return publications.Count > 0;
    }
}
