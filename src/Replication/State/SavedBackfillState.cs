using System.Text.Json.Nodes;
using CdcService.Replication.Catalog;
using CdcService.Replication.Storage;

namespace CdcService.Replication.State;

/// <summary>
/// The document <c>tables</c>. Whatever grows with the number of tables is a dictionary, so that a save writes only
/// the entries that changed.
/// </summary>
/// <param name="Version">The format's version.</param>
/// <param name="Tables">The published tables at the last look at the catalog.</param>
/// <param name="Followed">
/// For each sink and quoted table name, the OID of the table whose rows the sink has or is getting. It is zero when
/// the sink has stale rows under the name.
/// </param>
/// <param name="Jobs">Each sink's unfinished copies, by their ids.</param>
/// <param name="Due">For each quoted table name, why a backfill is due that only the operator may start.</param>
/// <param name="Patterns">The table patterns that have matched before.</param>
/// <param name="Delivered">
/// Each sink's last change when this was saved. The checkpoints are saved after it, and a crash in between must not
/// make changes come again on top of copied rows that are newer.
/// </param>
internal sealed record SavedBackfillState(
    int Version,
    Dictionary<uint, PublishedTable> Tables,
    Dictionary<string, Dictionary<string, uint>> Followed,
    Dictionary<string, Dictionary<long, BackfillJob>> Jobs,
    Dictionary<string, string> Due,
    string[] Patterns,
    Dictionary<string, Position> Delivered)
{
    public const string Name = "tables";

    public static SavedBackfillState Empty => new(StateJson.PatchedVersion, [], [], [], [], [], []);

    /// <summary>
    /// For each table, the id of its latest job. By comparing it, another process can tell that a copy began and ended
    /// between two of its reads.
    /// </summary>
    public Dictionary<uint, long>? LastJobs { get; init; }

    /// <summary>How far all the copies together have come. Null if there are none.</summary>
    public SavedProgress? Progress { get; init; }

    /// <summary>The sinks' records at the same moment as <see cref="Delivered"/>.</summary>
    public Dictionary<string, SinkRecord>? Records { get; init; }

    /// <summary>The sinks that are to be compared with the source and repaired.</summary>
    public Dictionary<string, ResyncJob>? Resyncs { get; init; }

    /// <summary>Each sink's latest reindex.</summary>
    public Dictionary<string, ReindexJob>? Reindexes { get; init; }

    /// <summary>The tables that were there at the first start, captured or not, and still are.</summary>
    public uint[]? Preexisting { get; init; }

    /// <summary>What format version 1 has in place of <see cref="Preexisting"/>: tables from this OID on are newer.</summary>
    public uint? FirstNewOid { get; init; }

    /// <summary>The oldest transaction that the last look at the catalog did not see.</summary>
    public uint? Horizon { get; init; }

    /// <summary>For each sink, the names that it has rows under, and that no table has any more.</summary>
    public Dictionary<string, Dictionary<string, GoneName>>? Gone { get; init; }

    /// <summary>For each sink and table name, why the sink cannot take the table.</summary>
    public Dictionary<string, Dictionary<string, string>>? PassedOver { get; init; }

    /// <summary>For each sink that keeps history, and each table name, a gap that the sink is yet to be told of.</summary>
    public Dictionary<string, Dictionary<string, string>>? HistoryGaps { get; init; }

    /// <summary>See <see cref="StreamEvidence"/> for this and the next four.</summary>
    public Dictionary<string, SentShape>? Shapes { get; init; }

    public Dictionary<string, SentLabel>? Labels { get; init; }

    public Dictionary<uint, SentTruncate[]>? Truncates { get; init; }

    public Dictionary<uint, Rewrite>? Rewrites { get; init; }

    public Dictionary<uint, bool>? Written { get; init; }

    /// <summary>For each sink, the joined documents that it has, by their names.</summary>
    public Dictionary<string, Dictionary<string, SavedDocument>>? Documents { get; init; }

    /// <summary>See <see cref="DocumentState.StaleTables"/>.</summary>
    public uint[]? StaleTables { get; init; }

    public static PatchedDocument<SavedBackfillState> In(StateStore store) =>
        new(store, Name, StateJson.Default.SavedBackfillState, FromVersion1);

    /// <summary>The backfill state after a gap. Whatever the sinks have counts as stale, and each pattern must match anew.</summary>
    public SavedBackfillState StartingOver()
    {
        return Empty with
        {
            Followed = Followed.ToDictionary(sink => sink.Key, sink => AllStale(sink.Value)),
            Documents = Documents?.ToDictionary(
                sink => sink.Key, sink => sink.Value.ToDictionary(each => each.Key, _ => SavedDocument.Stale)),
        };

        static Dictionary<string, uint> AllStale(Dictionary<string, uint> tables) => tables.ToDictionary(table => table.Key, _ => 0u);
    }

    /// <summary>The names of the documents that a sink is still owed some of.</summary>
    public IEnumerable<string> DocumentsOwedTo(string sink) =>
        (Documents?.GetValueOrDefault(sink) ?? []).Where(document => document.Value.Jobs.Length > 0).Select(document => document.Key);

    /// <summary>Each table name whose rows are wrong in some sink until an operator acts, with the cause and the fix.</summary>
    public Dictionary<string, string> AllDue()
    {
        var all = Due.ToDictionary();
        foreach (var (sink, names) in PassedOver ?? [])
        {
            var followed = names.Where(name => Followed.GetValueOrDefault(sink)?.ContainsKey(name.Key) == true);
            foreach (var (name, why) in followed)
                all.TryAdd(name, $"the sink \"{sink}\" passes it over, and is brought level once it can take it. {why}");
        }

        var goneAndDue = (Gone ?? [])
            .SelectMany(sink => sink.Value)
            .Where(name => name.Value.Remedy == GoneRemedy.Due);
        foreach (var (name, _) in goneAndDue)
            all.TryAdd(name, GoneName.AdviceFor(name));
        return all;
    }

    /// <summary>Version 1 has the tables, and each sink's jobs, as lists. This turns them into dictionaries.</summary>
    private static void FromVersion1(JsonObject backfillState)
    {
        backfillState["tables"] = ByMember(backfillState["tables"], "oid");
        var jobsBySink = new JsonObject();
        foreach (var (sink, jobs) in Required(backfillState["jobs"]).AsObject())
            jobsBySink.Add(sink, ByMember(jobs, "id"));
        backfillState["jobs"] = jobsBySink;

        static JsonObject ByMember(JsonNode? list, string member)
        {
            var items = new JsonObject();
            foreach (var item in Required(list).AsArray())
            {
                var key = Required(Required(item)[member]);
                items.Add(key.ToString(), item?.DeepClone());
            }

            return items;
        }

        static JsonNode Required(JsonNode? node) => node ?? throw new FormatException("A member is missing");
    }
}
