using System.Reflection;
using Microsoft.EntityFrameworkCore.Metadata;

namespace CdcService.EntityFrameworkCore.Mapping;

/// <summary>Makes objects with the constructors, setters and backing fields that the model has chosen.</summary>
internal static class Instances
{
    /// <summary>A member without a value stays as it is. A parameter without one, such as a lazy loader, gets null or zero.</summary>
    public static object Create(ITypeBase type, Dictionary<IPropertyBase, object?> values)
    {
        var binding = (ConstructorBinding)type.ConstructorBinding!;
        var arguments = new object?[binding.ParameterBindings.Count];
        foreach (var (index, parameter) in binding.ParameterBindings.Index())
        {
            if (parameter is PropertyParameterBinding)
                values.Remove(parameter.ConsumedProperties[0], out arguments[index]);
        }

        var made = binding.Constructor.Invoke(BindingFlags.DoNotWrapExceptions, null, arguments, null);
        foreach (var (property, value) in values)
            Set(made, property, value);
        return made;
    }

    /// <summary>Makes the collection of an owned or complex member.</summary>
    public static object CreateCollection(IPropertyBase member, Type element, IEnumerable<object?> items)
    {
        var target = TargetOf(member);
        var declared = (target as FieldInfo)?.FieldType ?? ((PropertyInfo)target).PropertyType;
        Type[] usual = [typeof(List<>).MakeGenericType(element), typeof(HashSet<>).MakeGenericType(element)];
        var collection = Activator.CreateInstance(Array.Find(usual, declared.IsAssignableFrom) ?? declared)!;
        var add = typeof(ICollection<>).MakeGenericType(element).GetMethod(nameof(ICollection<>.Add))!;
        foreach (var item in items)
            add.Invoke(collection, BindingFlags.DoNotWrapExceptions, null, [item], null);
        return collection;
    }

    /// <summary>Lists the owned and complex members, which EF loads with their owner, each with the type of its value or items.</summary>
    public static IEnumerable<(IPropertyBase Member, ITypeBase Type, bool IsOptional)> PartsOf(ITypeBase type)
    {
        foreach (var complex in type.GetComplexProperties().Where(complex => !complex.IsShadowProperty()))
            yield return (complex, complex.ComplexType, complex.IsNullable);

        var navigations = (type as IEntityType)?.GetNavigations() ?? [];
        foreach (var owned in navigations.Where(navigation => navigation is { ForeignKey.IsOwnership: true, IsOnDependent: false }))
        {
            if (!owned.IsShadowProperty())
                yield return (owned, owned.TargetEntityType, !owned.ForeignKey.IsRequiredDependent);
        }
    }

    private static MemberInfo TargetOf(IPropertyBase member) => member.GetMemberInfo(forMaterialization: true, forSet: true);

    private static void Set(object target, IPropertyBase member, object? value)
    {
        var info = TargetOf(member);
        if (info is FieldInfo field)
        {
            field.SetValue(target, value);
            return;
        }

        object[]? index = member.IsIndexerProperty() ? [member.Name] : null;
        ((PropertyInfo)info).SetValue(target, value, BindingFlags.DoNotWrapExceptions, null, index, null);
    }
}
