using CdcService.Hosting.Mapping;
using CdcService.Replication;
using Microsoft.EntityFrameworkCore.Metadata;

namespace CdcService.EntityFrameworkCore.Mapping;

/// <summary>How an entity, or an owned or complex type in its columns, is made from a row.</summary>
/// <param name="Type">The type in the model.</param>
/// <param name="IsOptional">Whether it is null when all of its columns are.</param>
internal sealed record TypePlan(ITypeBase Type, bool IsOptional)
{
    /// <summary>The members that have one column each.</summary>
    public List<(IPropertyBase Property, MappedMember Member)> Columns { get; } = [];

    /// <summary>The members that are spread over columns.</summary>
    public List<(IPropertyBase Property, TypePlan Plan)> Parts { get; } = [];

    /// <summary>Reads the values now, and makes the object in the function that is returned.</summary>
    public Func<object> Read(RowLayout layout, Table table, Row row)
    {
        var values = new Dictionary<IPropertyBase, object?>();
        foreach (var (property, member) in Columns)
        {
            if (layout.TryRead(member, table, row, out var value))
                values[property] = value;
        }

        var parts = new List<(IPropertyBase Property, Func<object> Make)>();
        var isKey = row.Count < table.Columns.Count;
        foreach (var (property, plan) in Parts)
        {
            var kinds = plan.OwnMembers().Select(member => layout.KindOf(member, table, row)).ToList();
            if (isKey && kinds.TrueForAll(kind => kind == ValueKind.Absent))
                continue;
            if (plan.IsOptional && kinds.TrueForAll(kind => kind is ValueKind.Null or ValueKind.Absent))
                values[property] = null;
            else
                parts.Add((property, plan.Read(layout, table, row)));
        }

        return () =>
        {
            foreach (var (property, make) in parts)
                values[property] = make();
            return Instances.Create(Type, values);
        };
    }

    /// <summary>An owned type's key is its owner's, and so does not tell whether the owned object exists.</summary>
    private IEnumerable<MappedMember> OwnMembers() => Columns
        .Where(column => !(column.Property is IProperty property && property.IsPrimaryKey()))
        .Select(column => column.Member)
        .Concat(Parts.SelectMany(part => part.Plan.OwnMembers()));
}
