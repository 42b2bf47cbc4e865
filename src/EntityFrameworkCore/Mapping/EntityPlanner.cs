using CdcService.Hosting.Mapping;
using CdcService.Replication;
using Microsoft.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore.Metadata;

namespace CdcService.EntityFrameworkCore.Mapping;

/// <summary>Works out from the model which column each member of an entity comes from, and how its value is converted.</summary>
/// <param name="entity">The handler's entity.</param>
/// <param name="table">The entity's table.</param>
/// <param name="without">The paths of the members to leave unset.</param>
/// <param name="values">Reads values as the provider does.</param>
internal sealed class EntityPlanner(IEntityType entity, StoreObjectIdentifier table, IReadOnlyList<string> without, ProviderValues values)
{
    private readonly Dictionary<IPropertyBase, MappedMember> _members = [];
    private readonly HashSet<string> _leftOut = [];

    public IReadOnlyList<MappedMember> Members => [.. _members.Values];

    /// <summary>The paths in <c>without</c> that no planned type has.</summary>
    public IEnumerable<string> UnknownPaths => without.Except(_leftOut);

    /// <exception cref="CdcException">A member lies in another table.</exception>
    public TypePlan Plan(ITypeBase type, string prefix = "", bool isOptional = false)
    {
        var plan = new TypePlan(type, isOptional);
        foreach (var property in type.GetProperties().Where(property => !property.IsShadowProperty()))
        {
            if (!IsLeftOut(prefix + property.Name))
                plan.Columns.Add((property, MemberOf(property, prefix + property.Name)));
        }

        foreach (var (member, part, isOptionalPart) in Instances.PartsOf(type))
        {
            var path = prefix + member.Name;
            if (IsLeftOut(path))
                continue;
            if (part is IEntityType owned && StoreObjectIdentifier.Create(owned, StoreObjectType.Table) != table)
                throw Elsewhere(path);
            if (part.IsMappedToJson())
                plan.Columns.Add((member, JsonMemberOf(member, part, path)));
            else
                plan.Parts.Add((member, Plan(part, $"{path}.", isOptionalPart)));
        }

        return plan;
    }

    public MappedMember MemberOf(IProperty property, string path)
    {
        if (_members.TryGetValue(property, out var known))
            return known;
        var column = property.FindColumn(table) ?? throw Elsewhere(path);
        var mapping = property.GetRelationalTypeMapping();
        var converter = mapping.Converter;
        var providerType = converter?.ProviderClrType ?? mapping.ClrType;
        var read = values.For(Nullable.GetUnderlyingType(providerType) ?? providerType, mapping.StoreType);
        var keepsZero = converter is null || (property.ClrType.IsEnum && providerType.IsPrimitive);
        return _members[property] = new MappedMember(path, column.Name, Read)
        {
            IsExact = true,
            TakesNull = property.IsNullable,
            Type = keepsZero ? property.ClrType : null,
        };

        object? Read(Value value)
        {
            var stored = value.Kind == ValueKind.Present ? read(value) : null;
            var result = stored is not null || converter?.ConvertsNulls == true ? Convert(stored, value.Column) : null;
            if (result is null && !property.IsNullable)
                throw new InvalidCastException($"Column \"{value.Column}\" is NULL, and the model requires {path}. Make it optional.");
            return result;
        }

        object? Convert(object? stored, Column from)
        {
            try
            {
                return converter is null ? stored : converter.ConvertFromProvider(stored);
            }
            catch (Exception e)
            {
                // The exception's message is left out, because it may quote the value.
                throw new InvalidCastException(
                    $"The value converter of {path} throws {e.GetType().Name} for this value of column \"{from}\". "
                    + "Let it take every value.");
            }
        }
    }

    private MappedMember JsonMemberOf(IPropertyBase member, ITypeBase part, string path)
    {
        if (_members.TryGetValue(member, out var known))
            return known;
        return _members[member] = new MappedMember(path, part.GetContainerColumnName()!, value => JsonParts.Read(member, part, value))
        {
            IsExact = true,
            TakesNull = true,
            Type = null,
        };
    }

    private bool IsLeftOut(string path)
    {
        if (!without.Contains(path))
            return false;
        _leftOut.Add(path);
        return true;
    }

    private CdcException Elsewhere(string path) => new(
        CdcErrorKind.Configuration,
        $"{entity.ClrType.Name}.{path} is not stored in the table {table.DisplayName()}, so its changes do not have it. "
        + $"Pass OnEntityChange without: [\"{path}\"], or use OnChange for each table.");
}
