using System.Net;
using System.Text.Json.Nodes;
using CdcService.Replication;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Changes the settings of indexes. The server indexes the documents again if it must, and answers searches meanwhile.</summary>
internal sealed class SettingsWriter(MeilisearchClient client, TaskQueue tasks, ILogger logger)
{
    /// <param name="index">The index.</param>
    /// <param name="wanted">The configured settings.</param>
    /// <param name="outline">The outline of those that it was given before.</param>
    /// <param name="cancellationToken">Cancels the work.</param>
    public async Task ApplyAsync(string index, JsonObject wanted, string outline, CancellationToken cancellationToken)
    {
        if (wanted.Count == 0 && outline == "{}")
            return;
        if (IndexSettings.PatchFor(wanted, outline, await ReadAsync(index, cancellationToken)) is { } patch)
            await PatchAsync(index, patch, cancellationToken);
    }

    /// <summary>Gives a new index the settings of the live one, so that it keeps those that were set by hand.</summary>
    /// <returns>The name of a setting that differs and cannot be copied. Null if there is none.</returns>
    public async Task<string?> CopyAsync(string live, string index, CancellationToken cancellationToken)
    {
        var present = await ReadAsync(index, cancellationToken);
        var patch = new JsonObject();
        string? uncopied = null;
        foreach (var (name, value) in await ReadAsync(live, cancellationToken))
        {
            if (JsonNode.DeepEquals(value, present[name]))
                continue;
            if (IndexSettings.HasSecret(value))
                uncopied = name;
            else
                patch[name] = value?.DeepClone();
        }

        if (patch.Count > 0)
            await PatchAsync(index, patch, cancellationToken);
        return uncopied;
    }

    private async Task<JsonObject> ReadAsync(string index, CancellationToken cancellationToken)
    {
        using var answer = await client.GetAsync($"indexes/{index}/settings", cancellationToken);
        return JsonObject.Create(answer.RootElement.Clone())!;
    }

    private async Task PatchAsync(string index, JsonObject patch, CancellationToken cancellationToken)
    {
        var refusal = $"The settings of the index {index} are refused.";
        logger.ApplyingSettings(index);
        TaskFailure? failure;
        try
        {
            failure = await tasks.TryRunAsync(HttpMethod.Patch, $"indexes/{index}/settings", patch, cancellationToken);
        }
        catch (MeilisearchException e) when (e is { StatusCode: HttpStatusCode.BadRequest, Code: not null })
        {
            throw new SinkException($"{refusal} {e.Message.TrimEnd('.')}. Correct the sink's indexes.", e);
        }

        if (failure is null)
            return;
        if (failure.Code.StartsWith("invalid_settings", StringComparison.Ordinal))
            throw new SinkException($"{refusal} {failure.Message.TrimEnd('.')}. Correct the sink's indexes.");
        if (DocumentErrors.Explain(failure.Code) is { } fault)
            throw new SinkException($"{refusal} One of its documents does not fit them. {fault} Remove the setting until it is corrected.");
        throw new IOException($"the task that changes the settings of the index {index} ended with {failure.Code}");
    }
}
