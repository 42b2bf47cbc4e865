using System.Reflection;
using System.Text.Json;
using System.Text.Json.Serialization;
using CdcService.Replication;
using CdcService.Replication.Types;

namespace CdcService.Hosting.Mapping;

/// <summary>Reads a value as a member's type. No error quotes the value.</summary>
/// <param name="json">How JSON columns are read. They may be changed until the first value is read.</param>
internal sealed class ValueMapper(JsonSerializerOptions json)
{
    // A composite's fields are named like columns.
    private static readonly JsonMapper Composites = new(
        new JsonSerializerOptions(JsonSerializerDefaults.Web)
        {
            PropertyNamingPolicy = JsonNamingPolicy.SnakeCaseLower,
            Converters = { new JsonStringEnumConverter(JsonNamingPolicy.SnakeCaseLower) },
        },
        hasFixedMembers: true);

    private readonly Lazy<JsonMapper> _documents = new(() => new JsonMapper(json, hasFixedMembers: false));

    /// <summary>Returns the reader of a type that <see cref="Value.Get{T}"/> knows, or null for any other type.</summary>
    public static Func<Value, object?>? Plain(Type type)
    {
        if (!ValueReaders.CanRead(type))
            return null;
        var get = typeof(ValueMapper).GetMethod(nameof(Get), BindingFlags.NonPublic | BindingFlags.Static)!;
        return get.MakeGenericMethod(type).CreateDelegate<Func<Value, object?>>();
    }

    public Func<Value, object?> For(string member, Type type, bool takesNull)
    {
        var read = Present(Nullable.GetUnderlyingType(type) ?? type);
        return value =>
        {
            // A JSON column may also hold JSON's own null.
            var result = value.Kind == ValueKind.Present ? read(value) : null;
            if (result is null && !takesNull)
                throw new InvalidCastException($"Column \"{value.Column}\" is NULL. Make its member nullable: {member}.");
            return result;
        };
    }

    private static object? Get<T>(Value value) => value.Get<T>();

    private Func<Value, object?> Present(Type type)
    {
        if (type.IsEnum)
            return new EnumMapper(type).Read;
        if (type.GetElementType() is { IsEnum: true } element)
            return new EnumMapper(element).ReadArray;
        return Plain(type) ?? (value => Deserialize(type, value));
    }

    private object? Deserialize(Type type, Value value)
    {
        var dataType = value.Column.DataType.Element ?? value.Column.DataType;
        var mapper = dataType.Name is "json" or "jsonb" ? _documents.Value : Composites;
        return mapper.Read(type, value);
    }
}
