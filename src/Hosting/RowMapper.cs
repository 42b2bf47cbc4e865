using System.Reflection;
using System.Runtime.CompilerServices;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>Makes objects of rows.</summary>
internal sealed class RowMapper<T>
    where T : class
{
    private readonly ConstructorInfo _constructor;
    private readonly Member[] _parameters, _properties;
    private readonly ConditionalWeakTable<Table, Column?[]> _columns = [];

    public RowMapper(JsonSerializerOptions json)
    {
        var nullability = new NullabilityInfoContext();
        _constructor = typeof(T).GetConstructors().MaxBy(constructor => constructor.GetParameters().Length) ?? throw new ArgumentException($"{typeof(T).Name} has no public constructor.");
        _parameters = [.. _constructor.GetParameters().Select(parameter => new Member(
            parameter.Name!, ValueMapper.For(parameter.ParameterType, nullability.Create(parameter), json), IsRequired: !parameter.HasDefaultValue, parameter.HasDefaultValue ? parameter.DefaultValue : null))];
        _properties = [.. typeof(T).GetProperties().Where(property => property.SetMethod?.IsPublic == true && !_parameters.Any(parameter => ValueMapper.IsSameName(parameter.Name, property.Name))).Select(property => new Member(
            property.Name, ValueMapper.For(property.PropertyType, nullability.Create(property), json), property.IsDefined(typeof(RequiredMemberAttribute)), Property: property))];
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
            // Its message may quote a value.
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
        object?[] arguments = [.. _parameters.Select((parameter, index) => Known(index) is { } value ? parameter.Read(value) : parameter.Default)];
        var settings = new List<(PropertyInfo Property, object? Value)>();
        foreach (var (index, property) in _properties.Index())
        {
            if (Known(_parameters.Length + index) is { } value)
                settings.Add((property.Property!, property.Read(value)));
        }

        return new Lazy<T>(() =>
        {
            var made = (T)_constructor.Invoke(BindingFlags.DoNotWrapExceptions, null, arguments, null);
            settings.ForEach(setting => setting.Property.SetValue(made, setting.Value, BindingFlags.DoNotWrapExceptions, null, null, null));
            return made;
        });

        Value? Known(int index) => columns[index] is { } column && values[column.Name] is { Kind: ValueKind.Present or ValueKind.Null } value ? value : null;
    }

    private Column?[] Match(Table table) =>
    [
        .. _parameters.Concat(_properties).Select(member => table.Columns.FirstOrDefault(column => ValueMapper.IsSameName(column.Name, member.Name))
            ?? (member.IsRequired ? throw new InvalidCastException($"No column is named like {member.Name}; there are: {string.Join(", ", table.Columns)}. Rename it, or give it a default.") : null)),
    ];

    private sealed record Member(string Name, Func<Value, object?> Read, bool IsRequired, object? Default = null, PropertyInfo? Property = null);
}
