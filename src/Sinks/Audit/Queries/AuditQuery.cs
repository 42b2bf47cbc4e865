using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;

namespace CdcService.Sinks.Audit.Queries;

/// <summary>A question to a log. A record must meet every condition that is set.</summary>
internal sealed partial class AuditQuery
{
    private readonly TableFilter? _filter;
    private (byte[] Schema, byte[] Name, bool Matches) _lastTable = ([], [], false);

    /// <param name="table">A pattern of <see cref="TableFilter"/>. Null takes every record.</param>
    /// <exception cref="CdcException">The pattern is malformed.</exception>
    public AuditQuery(string? table)
    {
        _filter = table is null ? null : new TableFilter([table]);

        // The index knows names, so a pattern with a wildcard in the table's name is left to Matches.
        var name = table is null or ['!' or '/', ..] ? null : LiteralName().Match(table).Groups["name"].Value;
        TableName = name is ['"', .. var quoted, '"'] ? quoted.Replace("\"\"", "\"", StringComparison.Ordinal) : name is "" ? null : name;
    }

    /// <summary>Narrows the search to one row's records and the truncates. The caller must still compare each key.</summary>
    public KeyText? Key { get; init; }

    public DateTime? Since { get; init; }

    public DateTime? Until { get; init; }

    public uint? Xid { get; init; }

    /// <summary>Members that the context must have, each with a string's content or any other value's JSON.</summary>
    public IReadOnlyDictionary<string, string> Context { get; init; } = new Dictionary<string, string>();

    /// <summary>The directories of archives, which are read before the log.</summary>
    public IReadOnlyList<string> Archives { get; init; } = [];

    /// <summary>Whether to read and check every record, and leave the index alone.</summary>
    public bool Scans { get; init; }

    private string? TableName { get; }

    public Lookup ToLookup() => new()
    {
        Table = TableName,
        Keys = TableName is null ? null : Key?.Candidates(),
        Xid = Xid,
        Context = Context,
        Since = Since,
        Until = Until,
    };

    /// <summary>Checkpoints never match, since they say nothing of what happened.</summary>
    public bool Matches(ReadOnlySpan<byte> line)
    {
        var fields = new RecordFields(line, RecordTail.Of(line)!.Value);
        if ((_filter is not null && !IsOfTable(fields)) || (Xid is not null && fields.Xid != Xid))
            return false;
        if ((Since is not null && fields.Time < Since) || (Until is not null && fields.Time > Until))
            return false;
        if (Context.Count > 0 && fields.ContextMembers() is var members && !Context.All(members.Contains))
            return false;
        return !fields.Table.IsEmpty || AuditNote.In(line)?.Kind != NoteKind.Checkpoint;
    }

    private bool IsOfTable(in RecordFields fields)
    {
        if (fields.Table.IsEmpty)
            return false;
        if (!fields.Table.SequenceEqual(_lastTable.Name) || !fields.Schema.SequenceEqual(_lastTable.Schema))
        {
            var matches = _filter!.Matches(Encoding.UTF8.GetString(fields.Schema), Encoding.UTF8.GetString(fields.Table));
            _lastTable = (fields.Schema.ToArray(), fields.Table.ToArray(), matches);
        }

        return _lastTable.Matches;
    }

    [GeneratedRegex("""^(("([^"]|"")+"|[^".]+)\.)?(?<name>"([^"]|"")+"|[^".*]+)\z""")]
    private static partial Regex LiteralName();
}
