using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Chooses the transactional id of a sink that has none configured. Servers such as shards have the same database, slot and sink
/// names, so the pipeline's id is added to the stem that is made of those. A pipeline that has its position under another id keeps
/// that one: the stem itself, as the first release used it, or the id that it had before it lost its state.
/// </summary>
/// <param name="stem">The start of every id.</param>
/// <param name="history">The pipeline's history.</param>
/// <param name="topics">The topics that exist.</param>
/// <param name="readLast">Reads the last position in a topic that passes a test.</param>
internal sealed class TransactionalIds(
    string stem, History history, ICollection<string> topics, Func<string, Func<byte[], bool>, byte[]?> readLast)
{
    private const string Suffix = ".position";
    private const int PipelineDigits = 16;

    public string Own { get; } = $"{stem}.{(history.Pipeline.Length > 0 ? history.Pipeline : $"{history.Source:x16}")}";

    public static string TopicOf(string id) => TopicNames.Legal(id + Suffix);

    public string Choose()
    {
        if (topics.Contains(TopicOf(Own)))
            return Own;

        // An empty topic shows a pipeline that has started under the stem, and whose rights may be for that id alone.
        if (topics.Contains(TopicOf(stem)) && (LastOf(stem) is not { } last || StoredPosition.IsOf(history, last)))
            return stem;
        return topics.Where(IsOfSomePipeline).Select(topic => topic[..^Suffix.Length]).FirstOrDefault(HoldsOwnPosition) ?? Own;
    }

    /// <summary>For a pipeline that shared the stem with another, its own last position among the other's.</summary>
    public byte[]? LeftUnderStem() =>
        topics.Contains(TopicOf(stem)) ? readLast(TopicOf(stem), stored => StoredPosition.IsOf(history, stored)) : null;

    private byte[]? LastOf(string id) => readLast(TopicOf(id), _ => true);

    private bool IsOfSomePipeline(string topic) =>
        topic.Length == stem.Length + 1 + PipelineDigits + Suffix.Length
        && topic.StartsWith($"{stem}.", StringComparison.Ordinal)
        && topic.EndsWith(Suffix, StringComparison.Ordinal)
        && topic.Substring(stem.Length + 1, PipelineDigits).All(char.IsAsciiHexDigitLower);

    private bool HoldsOwnPosition(string id)
    {
        try
        {
            return LastOf(id) is { } last && StoredPosition.IsOf(history, last);
        }
        catch (Exception e) when (e is SinkException or KafkaException { Error.Code: ErrorCode.TopicAuthorizationFailed })
        {
            // This pipeline could read its own.
            return false;
        }
    }
}
