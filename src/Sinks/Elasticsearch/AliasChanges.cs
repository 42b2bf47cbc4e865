using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Collects changes of aliases, which the server then makes in one step.</summary>
internal sealed class AliasChanges(SearchClient client)
{
    private readonly JsonArray _actions = [];

    /// <summary>Gives a new index the live name, and every other alias of the index that has that name now.</summary>
    public async Task MoveAsync(string live, string index, CancellationToken cancellationToken)
    {
        var (old, aliases) = await ReadAsync(live, cancellationToken);
        if (old == live)
        {
            // An alias cannot have the name of an index, so this one goes in the same step.
            Add("remove_index", new JsonObject { ["index"] = old });
        }
        else if (old is not null)
        {
            Remove(old, aliases);
        }

        aliases.TryAdd(live, new JsonObject());
        foreach (var (alias, properties) in aliases)
            Add("add", new JsonObject { ["index"] = index, ["alias"] = alias }.Overlay(properties!.AsObject()));
    }

    /// <summary>Takes an index out of all its aliases.</summary>
    public async Task DetachAsync(string index, CancellationToken cancellationToken)
    {
        var (_, aliases) = await ReadAsync(index, cancellationToken);
        Remove(index, aliases);
    }

    public async Task SendAsync(CancellationToken cancellationToken)
    {
        if (_actions.Count == 0)
            return;
        var request = new JsonObject { ["actions"] = _actions }.ToJsonString();
        using var answer = await client.SendAsync(HttpMethod.Post, "_aliases", request, cancellationToken);
        if (!answer.RootElement.GetProperty("acknowledged").GetBoolean())
            throw new HttpRequestException("not every node has confirmed a change of aliases");
    }

    /// <summary>Returns the index that a name stands for, or null if there is none, and that index's aliases.</summary>
    private async Task<(string? Index, JsonObject Aliases)> ReadAsync(string name, CancellationToken cancellationToken)
    {
        var indexes = await client.GetAsync($"{name}/_alias?ignore_unavailable=true", cancellationToken);
        if (indexes.Count == 0)
            return (null, []);
        if (indexes.Count > 1)
            throw new SinkException($"The alias {name} stands for several indexes. Point it at one index.");

        // Asked through an alias, a server may list only that alias.
        var index = indexes.GetAt(0).Key;
        if (index != name)
            indexes = await client.GetAsync($"{index}/_alias", cancellationToken);
        return (index, (indexes[index]?["aliases"] as JsonObject)?.Copy() ?? []);
    }

    private void Remove(string index, JsonObject aliases)
    {
        foreach (var (alias, _) in aliases)
            Add("remove", new JsonObject { ["index"] = index, ["alias"] = alias });
    }

    private void Add(string action, JsonObject arguments) => _actions.Add((JsonNode)new JsonObject { [action] = arguments });
}
