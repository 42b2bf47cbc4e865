using System.Buffers;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks;

/// <summary>
/// Debezium's events for PostgreSQL, as Kafka Connect's converters write them. A change may make none or several.
/// </summary>
public sealed class DebeziumFormat : ChangeFormat
{
    private readonly DebeziumEncoder _encoder;
    private bool _hasWarnedOfMoney;

    /// <summary>Checks the settings.</summary>
    /// <exception cref="CdcException">They are wrong.</exception>
    public DebeziumFormat(DebeziumSettings settings)
    {
        foreach (var mapper in settings.ColumnMappers)
            mapper.Validate();
        if (settings.KeyConverter == ConverterKind.CloudEvents)
            throw new CdcException(CdcErrorKind.Configuration, "The CloudEvents converter is only for values. Give the keys another.");
        Settings = settings;
        _encoder = new DebeziumEncoder(this, DebeziumTopics.Default(settings), Converters.Of(settings));
    }

    /// <inheritdoc/>
    public override bool CountsTransactions => Settings.Transactions;

    /// <summary>Receives a warning if the server's locale does not have <see cref="DebeziumSettings.MoneyDigits"/>.</summary>
    public ILogger Logger { get; init; } = NullLogger.Instance;

    internal DebeziumSettings Settings { get; }

    /// <summary>Replaces each character that a topic's name cannot have with an underscore.</summary>
    internal static string TopicPart(string name) =>
        string.Concat(name.Select(c => char.IsAsciiLetterOrDigit(c) || c is '.' or '-' ? c : '_'));

    /// <inheritdoc/>
    public override bool Writes(Operation operation) => operation switch
    {
        Operation.Truncate => Settings.Truncates,
        Operation.Ddl => false,
        _ => true,
    };

    /// <inheritdoc/>
    public override bool Counts(Change change) => change.MessagePrefix is { } prefix ? Settings.TakesMessage(prefix) : base.Counts(change);

    /// <summary>Writes the events' values, one a line. Keys, headers and tombstones exist only in Kafka.</summary>
    public override void Write(Change change, IBufferWriter<byte> output)
    {
        var events = new List<DebeziumEvent>();
        try
        {
            _encoder.AddBegin(change, events);
            _encoder.Add(change, tombstones: false, events);
            _encoder.AddEnd(change, events);
        }
        catch (Exception e) when (UnencodableException.IsOfValue(e))
        {
            throw UnencodableException.Refusal(change, e);
        }

        events.RemoveAll(each => each.Value.IsEmpty);
        for (var i = 0; i < events.Count; i++)
        {
            output.Write(i > 0 ? "\n"u8 : default);
            output.Write(events[i].Value.Span);
        }
    }

    internal DebeziumTable Describe(Table table)
    {
        var digits = table.Columns.Select(column => column.DataType.MoneyDigits).FirstOrDefault(digits => digits is not null);
        if (digits is not null && digits != Settings.MoneyDigits && !Interlocked.Exchange(ref _hasWarnedOfMoney, true))
            Logger.MoneyDigitsDiffer(table.ToString(), digits.Value, Settings.MoneyDigits);
        return new DebeziumTable(table, Settings);
    }
}
