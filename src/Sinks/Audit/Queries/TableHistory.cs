using System.Buffers;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Formats;
using Microsoft.Data.Sqlite;

namespace CdcService.Sinks.Audit.Queries;

/// <summary>
/// Works out a table's rows at a time from its records. The rows are kept in a temporary SQLite database, which moves to disk as
/// it grows.
/// </summary>
/// <remarks>
/// A copied row is stamped when it is recorded, which can be later than changes that follow it in the log. So such rows count if a
/// change from before the time follows them. Until that is known, they are applied inside a savepoint.
/// </remarks>
internal sealed class TableHistory : IDisposable
{
    private readonly SqliteConnection _database = new("Data Source=;Pooling=false");
    private readonly Dictionary<string, SqliteCommand> _commands = [];
    private readonly ArrayBufferWriter<byte> _scratch = new();
    private readonly DateTime _at;
    private string? _table;
    private bool _isTentative, _endsWithCopy, _cutsCopy, _hasRecords, _hasUnerasable, _mergesRows;
    private long _lastSeq, _erased, _unknownValues;

    public TableHistory(DateTime at)
    {
        _at = at;
        _database.Open();
        Execute("pragma synchronous = off");
        Execute("create table rows (key blob not null, row text not null)");
        Execute("create index keys on rows (key)");
        Execute("begin");
    }

    /// <summary>Whether the log has any record of the table.</summary>
    public bool IsKnown => _table is not null;

    /// <summary>Takes the table's next record.</summary>
    /// <exception cref="CdcException">It is of another table than the earlier ones.</exception>
    public void Add(ReadOnlyMemory<byte> line)
    {
        var tail = RecordTail.Of(line.Span)!.Value;
        var fields = new RecordFields(line.Span, tail);
        RequireSameTable($"{Encoding.UTF8.GetString(fields.Schema)}.{Encoding.UTF8.GetString(fields.Table)}");
        var isCopy = fields.Xid is null;
        var isLate = fields.Time > _at;
        if (fields.Operation.SequenceEqual("ddl"u8) || (isLate && !isCopy))
            return;

        if (isLate != _isTentative)
        {
            Execute(isLate ? "savepoint copies" : "release copies");
            _cutsCopy = isLate && _endsWithCopy && !fields.IsTruncate && tail.Seq <= _lastSeq + 2;
            _isTentative = isLate;
        }

        _endsWithCopy = isCopy;
        _lastSeq = tail.Seq;
        _hasRecords |= !isLate;
        _hasUnerasable |= fields.HasKey && !tail.IsErasable;
        if (fields.IsTruncate)
            Execute("delete from rows");
        else if (tail.IsErased)
            _erased++;
        else
            Apply(line, fields);
    }

    /// <summary>Ends the input, and says in sentences what the rows may lack.</summary>
    public List<string> Finish()
    {
        if (_isTentative)
            Execute("rollback to copies");
        _isTentative = false;
        var notices = new List<string>();
        if (!_hasRecords)
            notices.Add($"The log has no record of {_table} from before that time, so it cannot say which rows there were.");
        if (_cutsCopy)
            notices.Add($"A copy of {_table} was being recorded at that time, so rows may be missing.");
        if (_erased > 0)
            notices.Add($"{_erased:N0} record(s) of {_table} were erased, and their rows are left out.");
        if (_erased > 0 && _hasUnerasable)
            notices.Add(RowHistory.MayBeStale);
        if (_mergesRows)
            notices.Add("An update gave a row the key of another, as a deferrable key allows. Such rows may be missing or mixed up.");
        if (_unknownValues > 0)
            notices.Add("The log lacks some large values that updates left unchanged. Their columns are left out of those rows.");
        return notices;
    }

    /// <summary>The rows as JSON objects, in the order in which they came to be.</summary>
    public IEnumerable<string> Rows()
    {
        using var rows = Command("select row from rows order by rowid").ExecuteReader();
        while (rows.Read())
            yield return rows.GetString(0);
    }

    public void Dispose()
    {
        foreach (var command in _commands.Values)
            command.Dispose();
        _database.Dispose();
    }

    /// <summary>The values are JSON text already, so only the names need quoting.</summary>
    public static string ToJson(OrderedDictionary<string, string> row) =>
        $"{{{string.Join(',', row.Select(column => $"{JsonText.Quote(column.Key)}:{column.Value}"))}}}";

    private void RequireSameTable(string table)
    {
        if ((_table ??= table) != table)
            throw new CdcException(CdcErrorKind.Configuration, $"The pattern matches {_table} and {table}. Name one table.");
    }

    private void Apply(ReadOnlyMemory<byte> line, in RecordFields fields)
    {
        using var document = JsonValues.Parse(line);
        var record = document.RootElement;
        var after = record.GetProperty("after");
        var row = after.ValueKind == JsonValueKind.Object ? after.GetRawText() : null;
        if (!fields.HasKey)
        {
            ApplyKeyless(record.GetProperty("before"), row);
            return;
        }

        _scratch.ResetWrittenCount();
        fields.WriteKey(_scratch, 0);
        var key = _scratch.WrittenSpan.ToArray();
        _scratch.ResetWrittenCount();
        var oldKey = fields.TryWriteOldKey(_scratch, 0) ? _scratch.WrittenSpan.ToArray() : key;
        if (row is not null && AuditEntry.UnchangedIn(record).Any())
            row = Completed(record, oldKey);

        if (row is null || !oldKey.SequenceEqual(key))
            Execute("delete from rows where key = $1", oldKey);
        if (row is null)
            return;
        if (Execute("update rows set row = $2 where key = $1", key, row) == 0)
            Execute("insert into rows values ($1, $2)", key, row);
        else
            _mergesRows |= !oldKey.SequenceEqual(key);
    }

    /// <summary>Without a key, a row is known by all its values, and equal rows are each kept.</summary>
    private void ApplyKeyless(JsonElement before, string? row)
    {
        if (before.ValueKind == JsonValueKind.Object)
        {
            var whole = Encoding.UTF8.GetBytes(before.GetRawText());
            Execute("delete from rows where rowid = (select rowid from rows where key = $1 limit 1)", whole);
        }

        if (row is not null)
            Execute("insert into rows values ($1, $2)", Encoding.UTF8.GetBytes(row), row);
    }

    /// <summary>Returns an update's new row with the large values that it left alone.</summary>
    private string Completed(JsonElement record, byte[] oldKey)
    {
        var stored = (string?)Command("select row from rows where key = $1", oldKey).ExecuteScalar();
        using var document = JsonValues.Parse(Encoding.UTF8.GetBytes(stored ?? "{}"));
        var known = AuditEntry.ValuesOf(document.RootElement);
        var row = AuditEntry.ValuesOf(record.GetProperty("after"));
        foreach (var name in AuditEntry.UnchangedIn(record))
        {
            if (known.TryGetValue(name, out var value))
                row.Insert(Math.Min(known.IndexOf(name), row.Count), name, value);
            else
                _unknownValues++;
        }

        return ToJson(row);
    }

    private int Execute(string sql, params object[] arguments) => Command(sql, arguments).ExecuteNonQuery();

    private SqliteCommand Command(string sql, params object[] arguments)
    {
        if (!_commands.TryGetValue(sql, out var command))
        {
            _commands[sql] = command = new SqliteCommand(sql, _database);
            for (var i = 1; i <= arguments.Length; i++)
                command.Parameters.Add(new SqliteParameter { ParameterName = $"${i}" });
        }

        for (var i = 0; i < arguments.Length; i++)
            command.Parameters[i].Value = arguments[i];
        return command;
    }
}
