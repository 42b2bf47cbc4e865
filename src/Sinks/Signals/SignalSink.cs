using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats.Connect;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Signals;

/// <summary>
/// Turns Debezium's signals into requests for backfills. A request is saved before its signal is acknowledged, so none is lost.
/// As in Debezium, a signal that is wrong is logged and passed over.
/// </summary>
internal sealed partial class SignalSink(PipelineAdmin admin, ILogger logger) : ISink
{
    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        foreach (var change in batch)
        {
            if (change.After is not { } row)
                continue;
            var type = row.Count == 3 ? row[1].ToString() : null;
            if (type == "execute-snapshot")
                await TryAsync(change.Position, () => RequestAsync(row[2].ToString(), cancellationToken));
            else if (type is not ("snapshot-window-open" or "snapshot-window-close"))
                PassedOver(logger, change.Position, "cdc acts only on execute-snapshot, in a table with the columns id, type and data.");
        }

        return Acknowledgement.Now;
    }

    public ValueTask DisposeAsync() => default;

    /// <summary>Debezium's names are regular expressions, in which a part may be quoted.</summary>
    private static string ExpressionOf(JsonElement name) => name.GetString()!.Trim().Replace("\"", "");

    private static bool Matches(JsonElement name, string table) => new JavaPattern(ExpressionOf(name), ignoresCase: true).Matches(table);

    private async Task TryAsync(Position signal, Func<Task> request)
    {
        try
        {
            await request();
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException or KeyNotFoundException)
        {
            PassedOver(logger, signal, "Its data must be JSON with a list of data-collections.");
        }
        catch (CdcException e) when (e.Kind == CdcErrorKind.Configuration)
        {
            PassedOver(logger, signal, e.Message);
        }
    }

    private async Task RequestAsync(string data, CancellationToken cancellationToken)
    {
        var signal = JsonElement.Parse(data);
        var names = signal.GetProperty("data-collections").EnumerateArray().ToList();
        var hasConditions = signal.TryGetProperty("additional-conditions", out var listed) && listed.ValueKind != JsonValueKind.Null;
        var conditions = hasConditions ? listed.EnumerateArray().ToList() : [];
        var forAll = signal.TryGetProperty("additional-condition", out var former) ? former.GetString() : null;
        var captured = await admin.ListTablesAsync(cancellationToken);
        var tables = captured.Where(table => names.Exists(name => Matches(name, $"{table.Schema}.{table.Name}"))).ToList();
        if (tables.Count == 0)
            throw new CdcException(CdcErrorKind.Configuration, "Its data-collections match no table that is captured.");
        foreach (var same in tables.GroupBy(table => FilterOf($"{table.Schema}.{table.Name}")))
        {
            var patterns = same.Select(table => SqlName.Quote(table.Schema, table.Name));
            var asked = await admin.BackfillAsync(patterns, where: same.Key, cancellationToken: cancellationToken);
            Started(logger, asked);
        }

        string? FilterOf(string table) => conditions
            .Where(condition => Matches(condition.GetProperty("data-collection"), table))
            .Select(condition => condition.GetProperty("filter").GetString())
            .FirstOrDefault(forAll);
    }

    [LoggerMessage(LogLevel.Information, "A signal asks for a backfill of {Tables}")]
    private static partial void Started(ILogger logger, IReadOnlyList<string> tables);

    [LoggerMessage(LogLevel.Warning, "The signal {Position} is passed over. {Cause}")]
    private static partial void PassedOver(ILogger logger, Position position, string cause);
}
