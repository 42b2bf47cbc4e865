using System.Reflection;

namespace CdcService.Hosting.Mapping;

/// <summary>A way to set a property or field, whatever its access: its setter, or else the field behind it.</summary>
/// <param name="Type">The type that it takes.</param>
/// <param name="Nullability">Whether it takes null.</param>
/// <param name="Set">Sets it on an object.</param>
/// <param name="IsReadOnly">Whether the type's own code sets it only in a constructor, which may compute it.</param>
internal sealed record Settable(Type Type, NullabilityInfo Nullability, Action<object, object?> Set, bool IsReadOnly)
{
    private const BindingFlags Declared = BindingFlags.Instance | BindingFlags.Public | BindingFlags.NonPublic | BindingFlags.DeclaredOnly;

    /// <summary>Lists a type's properties and fields, with those of its base types, which hide their private setters otherwise.</summary>
    public static IEnumerable<MemberInfo> MembersOf(Type type) =>
        WithBases(type).SelectMany(each => each.GetMembers(Declared)).Where(IsData).DistinctBy(member => member.Name);

    /// <summary>Returns null for a property that is computed.</summary>
    public static Settable? Of(MemberInfo member)
    {
        if (member is FieldInfo field)
            return OfField(field, field.IsInitOnly);

        // An override may have a getter alone.
        var types = WithBases(member.DeclaringType!).ToList();
        var property = types
            .SelectMany(type => type.GetProperties(Declared))
            .FirstOrDefault(other => other.Name == member.Name && other.SetMethod is not null);
        if (property is not null)
            return new Settable(property.PropertyType, new NullabilityInfoContext().Create(property), SetProperty, IsReadOnly: false);

        var camelCase = char.ToLowerInvariant(member.Name[0]) + member.Name[1..];
        string[] names = [$"<{member.Name}>k__BackingField", $"_{camelCase}", camelCase];
        var behind = names
            .Select(name => member.DeclaringType!.GetField(name, Declared))
            .FirstOrDefault(found => found is not null && found.FieldType.IsAssignableTo(((PropertyInfo)member).PropertyType));
        return behind is null ? null : OfField(behind, isReadOnly: true);

        void SetProperty(object target, object? value) =>
            property.SetValue(target, value, BindingFlags.DoNotWrapExceptions, null, null, null);
    }

    /// <summary>Whether the member holds null or zero in a new object, and so has no default of its own.</summary>
    public static bool StartsEmpty(MemberInfo member, ConstructorInfo? constructor)
    {
        try
        {
            var made = constructor?.Invoke(new object?[constructor.GetParameters().Length]);
            var value = member is FieldInfo field ? field.GetValue(made) : ((PropertyInfo)member).GetValue(made);
            return value is null || (value is ValueType && value.Equals(Activator.CreateInstance(value.GetType())));
        }
        catch (Exception e) when (e is TargetInvocationException or TargetException or MemberAccessException or ArgumentException)
        {
            return true;
        }
    }

    private static Settable OfField(FieldInfo field, bool isReadOnly) =>
        new(field.FieldType, new NullabilityInfoContext().Create(field), field.SetValue, isReadOnly);

    private static bool IsData(MemberInfo member) =>
        member is FieldInfo || (member is PropertyInfo property && property.GetIndexParameters().Length == 0);

    private static IEnumerable<Type> WithBases(Type type) => type.BaseType is { } parent ? WithBases(parent).Prepend(type) : [type];
}
