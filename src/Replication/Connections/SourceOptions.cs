using System.Text;

namespace CdcService.Replication;

/// <summary>Where changes come from.</summary>
public sealed class SourceOptions
{
    /// <summary>A PostgreSQL name has at most 63 bytes, and the companion publication's name adds the suffix <c>_inserts</c>.</summary>
    internal const int LongestPublication = 63 - 8;

    /// <summary>The tables until a user sets them. This very instance shows that nobody has.</summary>
    internal static readonly IReadOnlyList<string> DefaultTables = ["public.*"];

    /// <summary>A <c>postgres://</c> URL, libpq's keywords and values, or an Npgsql connection string.</summary>
    public required string Connection { get => RereadConnection?.Invoke() ?? field; set; }

    /// <summary>The replication slot. It is created if it does not exist.</summary>
    public string Slot { get; set; } = "cdc";

    /// <summary>The publication. It is created if it does not exist; one that someone else created is used as it is.</summary>
    public string Publication { get; set; } = "cdc";

    /// <summary>
    /// The tables to publish, as <c>schema.table</c> patterns in which <c>*</c> matches any run of characters. A pattern that starts
    /// with <c>!</c> excludes tables.
    /// </summary>
    public IReadOnlyList<string> Tables { get; set; } = DefaultTables;

    /// <summary>Whether sinks get the rows that exist already.</summary>
    public SnapshotMode Snapshot { get; set; } = SnapshotMode.Initial;

    /// <summary>
    /// Whether a publication that cdc creates sends a partition's changes under its root's name. If not, each partition is a table
    /// of its own. A publication that exists stays as it is.
    /// </summary>
    public bool PublishViaPartitionRoot { get; set; } = true;

    /// <summary>How many connections copy rows at once.</summary>
    public int SnapshotWorkers { get; set; } = 2;

    /// <summary>The most rows a second that snapshots and backfills read, all together. Zero is no limit.</summary>
    public int SnapshotRowsPerSecond { get; set; }

    /// <summary>
    /// Whether a backfill starts by itself after DDL that changes rows without sending changes. If not, the log says that one is due.
    /// </summary>
    public bool AutoBackfill { get; set; } = true;

    /// <summary>How often the catalog is checked for new and altered tables.</summary>
    public TimeSpan PollInterval { get; set; } = TimeSpan.FromSeconds(5);

    /// <summary>
    /// Whether to install an event trigger, which takes a superuser. The trigger publishes each new table as it is created, at once
    /// moves a table that loses its key to the publication for inserts only, and records DDL for the sinks that take it.
    /// </summary>
    public bool DdlTrigger { get; set; }

    /// <summary>Whether a new slot is one that standbys can keep a copy of, on PostgreSQL 17 and later.</summary>
    public bool Failover { get; set; } = true;

    /// <summary>
    /// The most WAL that one query decodes when a backlog is read through SQL, which can be several times as fast as the stream.
    /// Only a backlog of more than a quarter of this size may be read that way. The server keeps each query's changes in a
    /// temporary file. Zero turns this off, so that everything is streamed.
    /// </summary>
    public long BulkReadBytes { get; set; } = 128 * 1024 * 1024;

    /// <summary>How many connections decode stretches of a backlog at once, each on a temporary copy of the slot.</summary>
    public int BulkReadWorkers { get; set; } = 2;

    /// <summary>The log warns while the slot holds more WAL than this.</summary>
    public long RetainedWalWarningBytes { get; set; } = 4L << 30;

    /// <summary>How long the stream may be silent before the server is asked whether the connection is still alive.</summary>
    public TimeSpan Timeout { get; set; } = TimeSpan.FromSeconds(30);

    /// <summary>Row filters and column lists for the publications that the pipeline makes itself.</summary>
    public List<PublicationFilter> Filters { get; } = [];

    /// <summary>Reads the connection string again each time that it is used, so that a secret in a file can be rotated.</summary>
    internal Func<string>? RereadConnection { get; set; }

    /// <summary>The patterns that take the place of <see cref="DefaultTables"/>, unless the pipeline has run with those before.</summary>
    internal IReadOnlyList<string>? NeededTables { get; set; }

    /// <summary>Whether the slot is dropped when its connection ends and no state is kept, as for <c>cdc tail</c>.</summary>
    internal bool IsTemporary { get; init; }

    /// <summary>Whether each sink is meant to get all rows of its tables, whenever the sink or a table is new.</summary>
    internal bool CopiesAllRows => Snapshot is SnapshotMode.Initial or SnapshotMode.Always;

    internal IEnumerable<string> Problems()
    {
        if (Slot.Length is 0 or > 63 || !Slot.All(IsSlotCharacter))
            yield return $"source.slot \"{Slot}\" is not a slot name. Use 1 to 63 lower-case letters, digits and underscores.";
        if (Encoding.UTF8.GetByteCount(Publication) is 0 or > LongestPublication || Publication.Any(char.IsControl))
            yield return $"source.publication must have 1 to {LongestPublication} bytes, and no control characters.";
        if (Tables.All(pattern => pattern.StartsWith('!')))
            yield return "source.tables includes no table. List at least one pattern, such as \"public.*\".";
        if (Timeout < TimeSpan.FromSeconds(1) || Timeout > TimeSpan.FromHours(1))
            yield return "source.timeout must be between one second and one hour.";
        if (PollInterval < TimeSpan.FromMilliseconds(50) || PollInterval > TimeSpan.FromHours(1))
            yield return "source.pollInterval must be between 50 milliseconds and one hour.";
        if (BulkReadBytes is < 0 or > 1L << 30)
            yield return "source.bulkReadSize must be at most 1GB.";
        if (BulkReadWorkers is < 1 or > 4)
            yield return "source.bulkReadWorkers must be from 1 to 4.";
        if (SnapshotWorkers is < 1 or > 32 || SnapshotRowsPerSecond < 0)
            yield return "source.snapshotWorkers must be from 1 to 32, and source.snapshotRowsPerSecond must not be negative.";
    }

    private static bool IsSlotCharacter(char c) => char.IsAsciiLetterLower(c) || char.IsAsciiDigit(c) || c == '_';
}
