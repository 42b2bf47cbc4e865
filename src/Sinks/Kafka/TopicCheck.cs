using System.Globalization;
using CdcService.Replication;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>The doctor's checks of the topics: the user's rights, the replicas, and whether the missing ones can be created.</summary>
internal sealed class TopicCheck
{
    // Of the findings of one kind only the first are shown, since one cause may hold for hundreds of topics.
    private const int MostOfOneKind = 3;

    private readonly IKafkaAdmin _admin;
    private readonly KafkaSinkOptions _options;
    private readonly SinkCheckup _checkup;
    private readonly Dictionary<string, TopicPlan> _plans = [];
    private readonly Dictionary<string, Table> _keylessTables = [];
    private readonly List<(string Kind, bool IsFailure, string Message)> _findings = [];

    public TopicCheck(IKafkaAdmin admin, KafkaSinkOptions options, SinkCheckup checkup)
    {
        _admin = admin;
        _options = options;
        _checkup = checkup;

        // The topics of messages and outbox events, and those that transforms choose, are known only once there is a record.
        if (options.Format is DebeziumFormat { Settings.Transforms.Count: > 0 })
            return;
        var names = new TopicNames(options);
        var outbox = options.Outbox is null ? null : new TableFilter(options.Outbox.Tables);
        foreach (var table in checkup.Tables.Where(table => outbox?.Matches(table.Schema, table.Name) != true))
        {
            var topic = names.Of(table);
            Add(TopicPlan.Of(topic, options));
            if (table.KeyColumns.Count == 0)
                _keylessTables[topic] = table;
        }

        if (options.Format.CountsTransactions)
            Add(TopicPlan.Of(names.Transactions, options));
    }

    public void Add(TopicPlan topic) => _plans[topic.Name] = topic;

    public async Task RunAsync(ICollection<string> listed, CancellationToken cancellationToken)
    {
        if (_plans.Count == 0)
            return;
        var described = await _admin.DescribeAsync([.. _plans.Keys], withSettings: true, cancellationToken);
        var topics = described ?? [.. _plans.Keys.Select(FactsFromList)];
        var existing = topics.FindAll(topic => topic.Error == ErrorCode.NoError);
        var missing = topics.Where(topic => topic.Error == ErrorCode.UnknownTopicOrPart).Select(topic => _plans[topic.Name]).ToList();
        foreach (var topic in described ?? [])
            CheckDescribed(topic);
        var creatable = await CheckMissingAsync(missing, listed, cancellationToken);

        var writable = existing.Count(topic => topic.Rights is not null);
        if (writable < existing.Count)
            Warn("untold", $"The cluster does not say whether the user may write {existing.Count - writable} topic(s).");
        var ofExisting = writable == 0 ? "" : $" The user may write {writable} topic(s).";
        var ofMissing = creatable == 0 ? "" : $" {creatable} topic(s) can be created; the right to write one shows once it exists.";
        _checkup.Confirm($"It can be reached.{ofExisting}{ofMissing}");
        ReportFindings();

        TopicFacts FactsFromList(string name) => new(name, listed.Contains(name) ? ErrorCode.NoError : ErrorCode.UnknownTopicOrPart);
    }

    private static int? LeastInSyncOf(IReadOnlyDictionary<string, string>? settings) =>
        int.TryParse(settings?.GetValueOrDefault("min.insync.replicas"), CultureInfo.InvariantCulture, out var least) ? least : null;

    private void CheckDescribed(TopicFacts topic)
    {
        var plan = _plans[topic.Name];
        AclOperation[] needed = plan.IsForPosition ? [AclOperation.Read, AclOperation.Write] : [AclOperation.Write];
        if (topic.Error == ErrorCode.TopicAuthorizationFailed)
        {
            var create = _options.CreateTopics || plan.IsForPosition ? ", and Create if it does not exist" : "";
            Fail("hidden", $"The user has no right to the topic {topic.Name}. Grant {string.Join(" and ", needed)} on it{create}.");
        }
        else if (topic.Error == ErrorCode.NoError)
        {
            var lacking = needed.Except(topic.Rights ?? needed).ToList();
            if (lacking.Count > 0 && !topic.Rights!.Contains(AclOperation.All))
                Fail("rights", $"The user lacks a right to the topic {topic.Name}. Grant {string.Join(" and ", lacking)} on it.");
            CheckReplicas(topic);
            CheckKeys(topic.Name, topic.Settings ?? plan.Settings);
            if (plan.DifferenceFrom(topic) is { } difference)
                Warn("differs", difference);
        }
        else if (topic.Error != ErrorCode.UnknownTopicOrPart)
        {
            Fail("error", $"The topic {topic.Name} cannot be used: {topic.Error.GetReason()}. Check it on the brokers.");
        }
    }

    private void CheckReplicas(TopicFacts topic)
    {
        // A broker asks for no more replicas than the topic has.
        var setting = LeastInSyncOf(topic.Settings ?? _plans[topic.Name].Settings);
        var found = $"A partition of the topic {topic.Name} has {topic.LeastInSync} of {topic.Replicas} replica(s) in sync";
        if (topic.LeastInSync == 0)
            Fail("leader", $"A partition of the topic {topic.Name} has no leader. Bring its brokers back.");
        else if (topic.LeastInSync < setting && topic.LeastInSync < topic.Replicas)
            Fail("replicas", $"{found}, and min.insync.replicas is {setting}. Bring its brokers back, or lower that setting.");
        else if (topic.Replicas < setting)
            Warn("replicas", $"{found}, and min.insync.replicas is {setting}. Before Kafka 4, it refuses every record.");
        else if (setting is null && topic.LeastInSync < topic.Replicas)
            Warn("replicas", $"{found}. It refuses records if min.insync.replicas is higher, which DescribeConfigs would show.");
    }

    private void CheckKeys(string topic, IReadOnlyDictionary<string, string> settings)
    {
        var isCompacted = settings.GetValueOrDefault(TopicPlan.CleanupPolicy)?.Contains("compact", StringComparison.Ordinal) == true;
        if (isCompacted && _keylessTables.TryGetValue(topic, out var table))
        {
            Warn(
                "keys",
                $"{table} has no key, and the compacted topic {topic} refuses records without one. "
                + "Add a primary key, or give the topic cleanup.policy=delete.");
        }
    }

    /// <summary>Returns how many of the topics the cluster would create.</summary>
    private async Task<int> CheckMissingAsync(List<TopicPlan> missing, ICollection<string> listed, CancellationToken cancellationToken)
    {
        var toCreate = new List<TopicPlan>();
        foreach (var plan in missing)
        {
            if (TopicRefusals.CollisionOf(plan.Name, listed.Concat(toCreate.Select(other => other.Name))) is { } collision)
                Fail("collision", TopicRefusals.Explain(plan.Name, collision));
            else if (!_options.CreateTopics && !plan.IsForPosition)
                Fail("missing", TopicRefusals.NotToBeCreated(plan.Name));
            else
                toCreate.Add(plan);
        }

        if (toCreate.Count == 0)
            return 0;
        var answers = await TopicRefusals.AskAsync(_admin, toCreate, validateOnly: true, cancellationToken);
        foreach (var plan in toCreate)
        {
            var answer = answers[plan.Name];
            if (answer.Code == ErrorCode.UnsupportedVersion)
                Warn("no API", $"The topic {plan.Name} is missing, and {answer.Reason}. Create it, unless the broker does that by itself.");
            else if (answer.Code is not (ErrorCode.NoError or ErrorCode.TopicAlreadyExists))
                Fail(answer.Code.ToString(), TopicRefusals.Explain(plan.Name, answer));
            CheckKeys(plan.Name, plan.Settings);
        }

        return answers.Values.Count(answer => !answer.IsError);
    }

    private void Fail(string kind, string message) => _findings.Add((kind, true, message));

    private void Warn(string kind, string message) => _findings.Add((kind, false, message));

    private void ReportFindings()
    {
        foreach (var ofKind in _findings.GroupBy(finding => (finding.Kind, finding.IsFailure), finding => finding.Message))
        {
            var shown = ofKind.Take(MostOfOneKind).ToList();
            if (ofKind.Count() - shown.Count is > 0 and var more)
                shown[^1] += $" The same holds for {more} more topic(s).";
            shown.ForEach(ofKind.Key.IsFailure ? _checkup.Fail : _checkup.Warn);
        }
    }
}
