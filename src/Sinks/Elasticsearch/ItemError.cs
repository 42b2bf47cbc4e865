using System.Globalization;
using System.Text.Json;
using System.Text.RegularExpressions;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Why the server failed one item of a bulk request, and whether the document or the whole index is at fault.</summary>
/// <param name="Status">The item's status.</param>
/// <param name="Type">The error's type.</param>
/// <param name="Reason">The server's words, which may quote the document's values.</param>
internal sealed partial record ItemError(int Status, string? Type, string Reason)
{
    /// <summary>Whether the server is overloaded, or lacks a shard for now.</summary>
    public bool IsBusy => Status is 429 or >= 500;

    /// <summary>Whether a value in the document does not fit the mapping.</summary>
    public bool IsOfMapping => Status == 400
        && (Type is "mapper_parsing_exception" or "document_parsing_exception" or "strict_dynamic_mapping_exception"
            || (Type == "illegal_argument_exception" && MappingProblem().IsMatch(Reason)));

    /// <summary>Whether a processor of an ingest pipeline may have failed on the document, given that there is one.</summary>
    public bool MayBeOfProcessor => !IsOfIndex && (Status == 400 || Type is "fail_processor_exception" or "script_exception");

    /// <summary>After a conflict, the version that the document has.</summary>
    public long? CurrentVersion => Status == 409 && Conflict().Match(Reason) is { Success: true } match
        ? long.Parse(match.Groups[1].Value, CultureInfo.InvariantCulture)
        : null;

    /// <summary>The reason for a fault of the index or the server. Any other may quote a value, so only its gist is given.</summary>
    public string SafeReason => IsOfIndex || (Status is not (400 or 500)) ? Reason : Gist;

    private bool IsOfIndex =>
        Type is "index_closed_exception" or "routing_missing_exception" or "invalid_index_name_exception" || IndexProblem().IsMatch(Reason);

    private string Gist => FieldOrLimit().Match(Reason) is { Success: true } match ? $"{Type}, {match.Value}" : $"{Type}";

    public static ItemError Of(int status, JsonElement error)
    {
        var (type, reason) = SearchClient.Describe(error);
        return new ItemError(status, type, reason);
    }

    [GeneratedRegex(@"current version \[([0-9]{1,19})\]")]
    private static partial Regex Conflict();

    [GeneratedRegex("immense term|^mapper |can't merge|^Limit of |nested documents|startOffset")]
    private static partial Regex MappingProblem();

    [GeneratedRegex(
        @"^(pipeline with id|Pipeline processor configured|no write index|only write ops|alias \[|Alias \[|There are no ingest nodes)")]
    private static partial Regex IndexProblem();

    [GeneratedRegex(
        """field \[[^\]]*\]( of type \[\w+\])?|field="[^"]*"|(mapping for|mapper|introduction of) \[[^\]]*\]|Limit of [a-z ]+\[\d+\]""")]
    private static partial Regex FieldOrLimit();
}
