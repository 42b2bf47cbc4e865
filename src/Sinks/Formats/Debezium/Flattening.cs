using CdcService.Replication;
using CdcService.Sinks.Formats.Debezium;
using CdcService.Sinks.Formats.Transforms;

namespace CdcService.Sinks;

/// <summary>The settings of Debezium's <c>ExtractNewRecordState</c>, which makes the row itself a record's value.</summary>
public sealed class Flattening
{
    internal const string DefaultPrefix = "__";

    /// <summary>Checks the settings.</summary>
    /// <param name="deletes"><c>delete.tombstone.handling.mode</c>.</param>
    /// <param name="fields"><c>add.fields</c>, such as <c>op</c> or <c>source.ts_ms:at</c>.</param>
    /// <param name="headers"><c>add.headers</c>.</param>
    /// <param name="fieldPrefix"><c>add.fields.prefix</c>.</param>
    /// <param name="headerPrefix"><c>add.headers.prefix</c>.</param>
    /// <exception cref="CdcException">The envelope has no such field.</exception>
    public Flattening(
        FlatDeletes deletes = default, IEnumerable<string>? fields = null, IEnumerable<string>? headers = null,
        string fieldPrefix = DefaultPrefix, string headerPrefix = DefaultPrefix)
    {
        Deletes = deletes;
        Fields = Parse(fields, fieldPrefix);
        Headers = Parse(headers, headerPrefix);
        Transform = new RecordTransform(new ExtractNewRecordState(deletes, Fields, Headers));
    }

    internal FlatDeletes Deletes { get; }

    internal AddedField[] Fields { get; }

    internal AddedField[] Headers { get; }

    internal RecordTransform Transform { get; }

    internal bool Rewrites => Deletes is FlatDeletes.Rewrite or FlatDeletes.RewriteWithTombstone;

    internal static AddedField[] Parse(IEnumerable<string>? fields, string prefix) =>
    [
        .. (fields ?? []).Select(field => AddedField.Parse(field, prefix) ?? throw new CdcException(
            CdcErrorKind.Configuration,
            "It names a field that the envelope does not have. Use names such as op, table or source.ts_ms.")),
    ];
}
