using System.ComponentModel.DataAnnotations.Schema;
using System.Reflection;

namespace CdcService.Hosting.Mapping;

/// <summary>Tells a property that leads to rows of another table from one that holds a JSON column or a composite.</summary>
internal static class Navigations
{
    /// <summary>Goes by the signs that EF Core's conventions use: an attribute, <c>virtual</c>, a foreign key, or a way back.</summary>
    public static bool IsOne(MemberInfo member, Type owner)
    {
        if (member is not PropertyInfo property)
            return false;
        var target = TargetOf(property);
        if (target.IsValueType || target == typeof(string))
            return false;

        var isMarked = property.GetCustomAttribute<ForeignKeyAttribute>() is not null
            || property.GetCustomAttribute<InversePropertyAttribute>() is not null
            || property.GetMethod is { IsVirtual: true, IsFinal: false };
        var hasForeignKey = HasKeyFor(owner, property.Name) || HasKeyFor(target, owner.Name);
        var leadsBack = target.GetProperties().Any(other => TargetOf(other) == owner);
        return isMarked || hasForeignKey || leadsBack;
    }

    private static bool HasKeyFor(Type type, string name) => type.GetProperties().Any(key => Names.AreAlike(key.Name, $"{name}Id"));

    /// <summary>The property's type, or that of its items.</summary>
    private static Type TargetOf(PropertyInfo property)
    {
        var type = property.PropertyType;
        var sequence = type.GetInterfaces()
            .Prepend(type)
            .FirstOrDefault(each => each.IsGenericType && each.GetGenericTypeDefinition() == typeof(IEnumerable<>));
        return sequence?.GenericTypeArguments[0] ?? type;
    }
}
