using System.Runtime.CompilerServices;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Debezium;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>Makes the row itself a record's value, with some of the envelope's fields as members or as headers.</summary>
internal sealed class ExtractNewRecordState(FlatDeletes deletes, AddedField[] fields, AddedField[] headers) : ITransform
{
    private static readonly ConnectValue Deleted = ConnectValue.Of(DebeziumSchemas.OptionalText, "true");
    private static readonly ConnectValue NotDeleted = ConnectValue.Of(DebeziumSchemas.OptionalText, "false");

    private readonly ConditionalWeakTable<ConnectSchema, ConnectSchema> _schemas = [];

    /// <summary>The column whose value is the record's topic.</summary>
    private string? RouteBy { get; init; }

    /// <summary>Whether a rewritten row gets its columns' defaults in place of NULL.</summary>
    private bool ReplacesNull { get; init; }

    private bool Rewrites => deletes is FlatDeletes.Rewrite or FlatDeletes.RewriteWithTombstone;

    public static ExtractNewRecordState Read(TransformProperties properties)
    {
        string[] modes = ["tombstone", "drop", "rewrite", "rewrite-with-tombstone", "delete-to-tombstone"];
        var mode = properties.Choice("delete.tombstone.handling.mode", modes).Replace("-", "");
        return new(Enum.Parse<FlatDeletes>(mode, ignoreCase: true), Added("add.fields"), Added("add.headers"))
        {
            RouteBy = properties.Text("route.by.field"),
            ReplacesNull = properties.Flag("replace.null.with.default", otherwise: true),
        };

        AddedField[] Added(string name) =>
            Flattening.Parse(properties.List(name), properties.TextOrEmpty($"{name}.prefix", Flattening.DefaultPrefix));
    }

    public bool Apply(ConnectRecord record)
    {
        if ((record.Envelope ?? record.Delete) is { } source)
            record.Headers.AddRange(headers.Select(header => (header.Name, header.In(source))));
        if (record.IsTombstone)
            return deletes == FlatDeletes.RewriteWithTombstone;
        if (record.Envelope is not { } envelope)
            return true;

        var after = envelope.Member("after");
        var row = after.IsNull ? envelope.Member("before") : after;

        // A truncate has neither row.
        if (row.IsNull || (after.IsNull && deletes == FlatDeletes.Drop))
            return false;
        if (RouteBy is not null && row.Member(RouteBy).OrDefault is { IsNull: false } route && !string.IsNullOrWhiteSpace(route.Text))
            record.Topic = route.Text;
        if (after.IsNull && !Rewrites)
            record.Value = deletes == FlatDeletes.Tombstone ? after : null;
        else
            record.Value = Flatten(row, envelope, isDelete: after.IsNull);
        return true;
    }

    private ConnectValue Flatten(ConnectValue row, ConnectValue envelope, bool isDelete)
    {
        var schema = _schemas.GetOrAdd(row.Schema, static (schema, self) => self.Describe(schema), this);
        if (!Rewrites && fields.Length == 0)
            return row.As(schema);
        var columns = Rewrites && ReplacesNull ? row.Members.Select(member => member.OrDefault) : row.Members;
        ConnectValue[] mark = Rewrites ? [isDelete ? Deleted : NotDeleted] : [];
        return new ConnectValue(schema, [.. columns, .. mark, .. fields.Select(field => field.In(envelope))]);
    }

    private ConnectSchema Describe(ConnectSchema row)
    {
        (string, ConnectSchema)[] mark = Rewrites ? [("__deleted", Deleted.Schema)] : [];
        return row.WithFields([.. row.Fields!, .. mark, .. fields.Select(field => (field.Name, field.Schema))]);
    }
}
