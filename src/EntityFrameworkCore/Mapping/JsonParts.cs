using System.Text.Json;
using CdcService.Replication;
using Microsoft.EntityFrameworkCore;
using Microsoft.EntityFrameworkCore.Metadata;

namespace CdcService.EntityFrameworkCore.Mapping;

/// <summary>Reads an owned or complex member that the model maps with <c>ToJson</c>.</summary>
internal static class JsonParts
{
    /// <exception cref="InvalidCastException">The document does not fit the model.</exception>
    public static object? Read(IPropertyBase member, ITypeBase type, Value value)
    {
        try
        {
            return value.Kind == ValueKind.Null ? Empty(member, type) : ReadPart(member, type, value.Get<JsonElement>());
        }
        catch (Exception e)
        {
            // The exception's message is left out, because it may quote a value.
            throw new InvalidCastException(
                $"This value of column \"{value.Column}\" does not fit {member.Name}: {e.GetType().Name}. Correct the model.");
        }
    }

    /// <summary>An owned collection is never null.</summary>
    private static object? Empty(IPropertyBase member, ITypeBase type) =>
        member is INavigation { IsCollection: true } ? Instances.CreateCollection(member, type.ClrType, []) : null;

    private static object? ReadPart(IPropertyBase member, ITypeBase type, JsonElement json)
    {
        if (json.ValueKind == JsonValueKind.Null)
            return Empty(member, type);
        if (member is not (INavigation { IsCollection: true } or IComplexProperty { IsCollection: true }))
            return ReadObject(type, json);
        var items = json.EnumerateArray().Select(item => item.ValueKind == JsonValueKind.Null ? null : ReadObject(type, item));
        return Instances.CreateCollection(member, type.ClrType, items);
    }

    /// <summary>A member that the document lacks stays as it is, as it does when the application queries the row.</summary>
    private static object ReadObject(ITypeBase type, JsonElement json)
    {
        var values = new Dictionary<IPropertyBase, object?>();
        foreach (var property in type.GetProperties().Where(property => !property.IsShadowProperty()))
        {
            if (property.GetJsonPropertyName() is { } name && json.TryGetProperty(name, out var value))
                values[property] = ReadProperty(property, value);
        }

        foreach (var (member, part, _) in Instances.PartsOf(type))
        {
            var name = member is IComplexProperty complex ? complex.GetJsonPropertyName() : ((IEntityType)part).GetJsonPropertyName();
            if (json.TryGetProperty(name ?? member.Name, out var value))
                values[member] = ReadPart(member, part, value);
        }

        return Instances.Create(type, values);
    }

    /// <summary>The model's JSON reader includes the property's value converter.</summary>
    private static object? ReadProperty(IProperty property, JsonElement json)
    {
        var mapping = property.GetTypeMapping();
        if (json.ValueKind != JsonValueKind.Null)
            return (property.GetJsonValueReaderWriter() ?? mapping.JsonValueReaderWriter)!.FromJsonString(json.GetRawText());
        if (mapping.Converter is { ConvertsNulls: true } converter)
            return converter.ConvertFromProvider(null);
        var cannotBeNull = property.ClrType.IsValueType && Nullable.GetUnderlyingType(property.ClrType) is null;
        return cannotBeNull ? throw new JsonException() : null;
    }
}
