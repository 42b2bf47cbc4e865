using System.Reflection;
using System.Runtime.CompilerServices;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>Maps rows to objects of a type.</summary>
internal sealed class RowMapper<T>
    where T : class
{
    private readonly ConstructorInfo _constructor;
    private readonly Member[] _parameters, _properties;
    private readonly ConditionalWeakTable<Table, Column?[]> _columns = [];

    public RowMapper(JsonSerializerOptions json)
    {
        var nullability = new NullabilityInfoContext();
        _constructor = typeof(T).GetConstructors().MaxBy(constructor => constructor.GetParameters().Length)
            ?? throw new ArgumentException($"{typeof(T).Name} has no public constructor.");
        _parameters = [.. _constructor.GetParameters().Select(MemberOfParameter)];
        _properties = [.. typeof(T).GetProperties().Where(NeedsSetting).Select(MemberOfProperty)];

        Member MemberOfParameter(ParameterInfo parameter) => new(
            parameter.Name!,
            ValueMapper.For(parameter.ParameterType, nullability.Create(parameter), json),
            IsRequired: !parameter.HasDefaultValue,
            Default: parameter.HasDefaultValue ? parameter.DefaultValue : null);

        bool NeedsSetting(PropertyInfo property) =>
            property.SetMethod?.IsPublic == true
            && !_parameters.Any(parameter => ValueMapper.IsSameName(parameter.Name, property.Name));

        Member MemberOfProperty(PropertyInfo property) => new(
            property.Name,
            ValueMapper.For(property.PropertyType, nullability.Create(property), json),
            IsRequired: property.IsDefined(typeof(RequiredMemberAttribute)),
            Property: property);
    }

    /// <exception cref="InvalidCastException">The row does not fit the type.</exception>
    public T? Map(Table table, Row? row)
    {
        var made = Read(table, row);
        try
        {
            return made?.Value;
        }
        catch (Exception e)
        {
            // The exception's message is left out, because it may quote a value.
            throw new InvalidCastException($"Its constructor or a setter throws {e.GetType().Name}. Let it take every row of the table.");
        }
    }

    /// <summary>Reads the values now, and runs the type's own code only when the object is asked for.</summary>
    /// <exception cref="InvalidCastException">A value does not fit its member.</exception>
    public Lazy<T>? Read(Table table, Row? row)
    {
        if (row is not { } values)
            return null;
        var columns = _columns.GetValue(table, Match);
        object?[] arguments = [.. _parameters.Select(Argument)];
        var settings = new List<(PropertyInfo Property, object? Value)>();
        foreach (var (index, property) in _properties.Index())
        {
            if (Known(_parameters.Length + index) is { } value)
                settings.Add((property.Property!, property.Read(value)));
        }

        return new Lazy<T>(() =>
        {
            var made = (T)_constructor.Invoke(BindingFlags.DoNotWrapExceptions, null, arguments, null);
            foreach (var (property, value) in settings)
                property.SetValue(made, value, BindingFlags.DoNotWrapExceptions, null, null, null);
            return made;
        });

        object? Argument(Member parameter, int index) => Known(index) is { } value ? parameter.Read(value) : parameter.Default;

        Value? Known(int index)
        {
            if (columns[index] is not { } column)
                return null;
            return values[column.Name] is { Kind: ValueKind.Present or ValueKind.Null } value ? value : null;
        }
    }

    /// <summary>Finds the column of each parameter, and then of each property. An optional member that has none gets null.</summary>
    private Column?[] Match(Table table) => [.. _parameters.Concat(_properties).Select(member => ColumnOf(member, table))];

    private static Column? ColumnOf(Member member, Table table)
    {
        var match = table.Columns.FirstOrDefault(column => ValueMapper.IsSameName(column.Name, member.Name));
        if (match is null && member.IsRequired)
        {
            throw new InvalidCastException(
                $"No column is named like {member.Name}; there are: {string.Join(", ", table.Columns)}. "
                + "Rename it, or give it a default.");
        }

        return match;
    }

    private sealed record Member(
        string Name, Func<Value, object?> Read, bool IsRequired, object? Default = null, PropertyInfo? Property = null);
}
